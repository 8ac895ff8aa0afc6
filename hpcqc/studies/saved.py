"""Whatever a command has left at a path."""

import os
from pathlib import Path

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import hdf5
from hpcqc.runtime.files.kinds import FileKind
from hpcqc.search.results.hessian_study import HessianStudy
from hpcqc.search.results.result import Result
from hpcqc.search.results.store.hessian_file import load_study
from hpcqc.studies.campaign.folder import Folder


def load(path: str | os.PathLike[str]) -> Result | HessianStudy | Folder:
    """Open a result, a Hessian study or a campaign's folder, as `hpcqc show` does."""
    if not os.path.lexists(path := Path(path)):
        raise InputError(f"{path}: no such file or folder. Check the path, or wait if its job is still in the queue.")
    kind = hdf5.require_kind(path, FileKind.RESULT, FileKind.HESSIAN, FileKind.CAMPAIGN_FOLDER)
    if kind is FileKind.CAMPAIGN_FOLDER:
        (folder := Folder(path)).cases()  # which refuses a list that cannot be read
        return folder
    return load_study(path) if kind is FileKind.HESSIAN else Result.load(path)
