"""The types of file that a command may be given, and what to say when it is given another than it takes."""

import os
from contextlib import suppress
from enum import StrEnum
from pathlib import Path

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.text import read_toml

MANIFEST = "campaign.json"  # which marks a campaign's folder


class FileType(StrEnum):
    """Each value is what a message calls a file of that type."""

    JOB = "a job"
    CAMPAIGN = "a campaign"
    RESULT = "a result"
    HESSIAN = "a Hessian study"
    CAMPAIGN_FOLDER = "a campaign's folder"
    FOLDER = "a folder"
    OTHER_HDF5 = "an HDF5 file from another program"
    TABLE = "a table"
    NUMPY = "a NumPy file"
    SPREADSHEET = "a spreadsheet"
    PICTURE = "a picture"
    SCRIPT = "a script"


class WrongTypeError(InputError):
    """The file is not of a type that is wanted here."""


_BY_SUFFIX = {
    ".csv": FileType.TABLE,
    ".tsv": FileType.TABLE,
    ".npy": FileType.NUMPY,
    ".npz": FileType.NUMPY,
    ".xls": FileType.SPREADSHEET,
    ".xlsx": FileType.SPREADSHEET,
    ".ods": FileType.SPREADSHEET,
    ".png": FileType.PICTURE,
    ".jpg": FileType.PICTURE,
    ".pdf": FileType.PICTURE,
    ".svg": FileType.PICTURE,
    ".sbatch": FileType.SCRIPT,
    ".sh": FileType.SCRIPT,
    ".py": FileType.SCRIPT,
}
_USES = {
    FileType.JOB: "`hpcqc optimize` solves a job, and writes its result.",
    FileType.CAMPAIGN: "`hpcqc campaign` runs a campaign, and writes a result for each case.",
    FileType.RESULT: "`hpcqc show` prints a result's figures, and `hpcqc check --toml` its job.",
    FileType.HESSIAN: "`hpcqc show` and `hpcqc plot` take a study.",
    FileType.CAMPAIGN_FOLDER: "This folder has a result for each case, and `hpcqc show` lists them.",
}


def non_hdf5_type(path: Path) -> FileType | None:
    """Return the type of anything but an HDF5 file, or None if it is not known. A pipe is left unread."""
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        has_manifest = os.path.isfile(path / MANIFEST)  # noqa: PTH113
        return FileType.CAMPAIGN_FOLDER if has_manifest else FileType.FOLDER
    if not os.path.isfile(path):  # noqa: PTH113
        return None
    with suppress(InputError):
        tables = {key.lower(): value for key, value in read_toml(path).items()}
        if isinstance(tables.get("job"), str):
            return FileType.CAMPAIGN
        if "system" in tables and "job" not in tables:
            return FileType.JOB
    return _BY_SUFFIX.get(path.suffix.lower())


def wrong_type(actual: FileType | None, *wanted: FileType) -> WrongTypeError:
    """Return the error for a file of another type than those wanted, with a hint on what its own type is for."""
    *others, last = wanted
    choices = f"{', '.join(others)} or {last}" if others else last
    if actual is None:
        return WrongTypeError(f"this is not {choices}. Check that it is the file that you meant.")
    message = f"this is {actual}. Give {choices} instead."
    if actual in _USES:
        message += " " + _USES[actual]
    return WrongTypeError(message)
