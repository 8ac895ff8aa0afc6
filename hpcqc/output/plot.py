"""The figure for whatever is at a path."""

from pathlib import Path

from hpcqc.errors import InputError
from hpcqc.output.plot_campaign import plot_campaign
from hpcqc.output.plot_hessian import plot_hessian
from hpcqc.output.plot_result import plot_result
from hpcqc.results.result import Result
from hpcqc.studies.folder import Folder
from hpcqc.studies.saved import load_saved


def plot(path: Path, figure: Path) -> None:
    saved = load_saved(path)
    if isinstance(saved, Folder):
        plot_campaign(saved, figure)
    elif isinstance(saved, Result):
        plot_result(saved, figure)
    elif saved.status == "done":
        plot_hessian(saved, figure)
    else:
        raise InputError(f"{path}: the study is not finished. Wait for it, or continue it with --resume.")
