"""Whatever a command has left at a path."""

from pathlib import Path

from hpcqc.files import hdf5
from hpcqc.results.hessian_study import HessianStudy
from hpcqc.results.result import Result
from hpcqc.results.store.hessian_file import load_study
from hpcqc.studies.folder import Folder


def load_saved(path: Path) -> Result | HessianStudy | Folder:
    if path.is_dir():
        return Folder(path)
    with hdf5.opened(path) as file:
        kind = hdf5.kind_of(file)
    return load_study(path) if kind == hdf5.HESSIAN else Result.load(path)
