"""The shipped jobs."""

import re
from pathlib import Path

from hpcqc.runtime.errors import InputError


def examples() -> dict[str, Path]:
    """By name. A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).parent.parent
    folder = package / "jobs" if (package / "jobs").is_dir() else package.parent / "jobs"
    files = sorted(folder.iterdir(), key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(3), file.stem))
    return {file.name.removesuffix(".toml"): file for file in files if file.suffix in (".toml", ".npz")}


def example_file(name: str) -> Path:
    if (key := name.lower().removesuffix(".toml")) not in (shipped := examples()):
        raise InputError(f"there is no example {name!r}. Choose from {', '.join(shipped)}.")
    return shipped[key]


def first_sentence(file: Path) -> str:
    if file.suffix != ".toml":
        return "An input of another example."
    return re.split(r"(?<=\.) |\n", file.read_text(encoding="utf-8").removeprefix("# "))[0]
