"""Whatever a command has left at a path."""

import os
from pathlib import Path

from hpcqc.errors import InputError
from hpcqc.files import hdf5
from hpcqc.files.kinds import FileKind
from hpcqc.results.hessian_study import HessianStudy
from hpcqc.results.result import Result
from hpcqc.results.store.hessian_file import load_study
from hpcqc.studies.folder import Folder


def load(path: str | os.PathLike[str]) -> Result | HessianStudy | Folder:
    """Open a result, a Hessian study or a campaign's folder, as `hpcqc show` does."""
    if not os.path.lexists(path := Path(path)):
        raise InputError(f"{path}: no such file or folder. Check the path, or wait if its job is still in the queue.")
    kind = hdf5.require_kind(path, FileKind.RESULT, FileKind.HESSIAN, FileKind.CAMPAIGN_FOLDER)
    if kind is FileKind.CAMPAIGN_FOLDER:
        (folder := Folder(path)).cases()  # which refuses a list that cannot be read
        return folder
    return load_study(path) if kind is FileKind.HESSIAN else Result.load(path)
