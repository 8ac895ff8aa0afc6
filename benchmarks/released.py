"""Earlier releases, from the repository's history, to check that nothing has become slower."""

import subprocess
from pathlib import Path

from benchmarks.harness import ROOT

RELEASES = ("473dd7a", "bfaf1f3", "afd3a5c")  # the oldest first


def released_tree(commit: str) -> Path:
    """Unpack a release's source, and return its folder. That is kept, so that its kernels are compiled once."""
    folder = ROOT / ".venv" / f"release-{commit}"
    if not (folder / "hpcqc").is_dir():
        folder.mkdir(exist_ok=True)
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder
