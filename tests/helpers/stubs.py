"""Stand-ins for the programs of sites that we do not have."""

import shutil
from pathlib import Path


def stub(path, body):
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)
    return path


def path_of_only(*programs):
    """A PATH with these of the system's programs, and whatever is stubbed in bin/."""
    Path("bin").mkdir(exist_ok=True)
    for program in programs:
        Path("bin", program).symlink_to(shutil.which(program))
    return str(Path("bin").absolute())
