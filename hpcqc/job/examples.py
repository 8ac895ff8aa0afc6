"""The shipped jobs."""

import re
from importlib import resources
from pathlib import Path

from hpcqc.runtime.errors import InputError


def examples() -> dict[str, Path]:
    """Return the jobs by their names without .toml, and the .npz files that they read by their whole names."""
    package = Path(str(resources.files("hpcqc")))
    folder = package / "jobs"
    if not folder.is_dir():  # A wheel has the jobs inside the package, and a checkout beside it.
        folder = package.parent / "jobs"
    files = [file for file in folder.iterdir() if file.suffix in (".toml", ".npz")]
    return {file.name.removesuffix(".toml"): file for file in sorted(files, key=_natural_order)}


def _natural_order(file: Path) -> str:
    """Pad the numbers in a name, so that swap6 comes before swap15."""
    return re.sub(r"\d+", lambda number: number[0].zfill(3), file.stem)


def example_file(name: str) -> Path:
    shipped = examples()
    key = name.lower().removesuffix(".toml")
    if key not in shipped:
        raise InputError(f"there is no example {name!r}. Choose from {', '.join(shipped)}.")
    return shipped[key]


def first_sentence(file: Path) -> str:
    """Return the first sentence of the comment that a shipped job begins with."""
    if file.suffix != ".toml":
        return "An input of another example."
    text = file.read_text(encoding="utf-8").removeprefix("# ")
    return re.split(r"(?<=\.) |\n", text)[0]
