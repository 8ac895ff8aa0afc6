"""hpcqc finds the microwave pulse that realises a gate on superconducting qudits."""

import importlib
from typing import TYPE_CHECKING, Any

from hpcqc.runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from hpcqc.commands.experiments import experiments
    from hpcqc.commands.functions import campaign, check, evaluate, example, export, shortest
    from hpcqc.commands.objective import Objective
    from hpcqc.commands.plots.plot import plot
    from hpcqc.job.job import Job
    from hpcqc.search.results.result import Result
    from hpcqc.search.run.optimize import optimize
    from hpcqc.studies.assessment import assess
    from hpcqc.studies.calibration.calibrate import calibrate
    from hpcqc.studies.hessian.differences import hessian
    from hpcqc.studies.saved import load

__all__ = [
    "Job",
    "Objective",
    "Result",
    "assess",
    "calibrate",
    "campaign",
    "check",
    "evaluate",
    "example",
    "experiments",
    "export",
    "hessian",
    "load",
    "optimize",
    "plot",
    "shortest",
]

# Importing everything takes a second, which `hpcqc --help` should not wait for.
_HOMES = {
    "Job": "job.job",
    "Objective": "commands.objective",
    "Result": "search.results.result",
    "assess": "studies.assessment",
    "calibrate": "studies.calibration.calibrate",
    "experiments": "commands.experiments",
    "hessian": "studies.hessian.differences",
    "load": "studies.saved",
    "optimize": "search.run.optimize",
    "plot": "commands.plots.plot",
    **dict.fromkeys(("campaign", "check", "evaluate", "example", "export", "shortest"), "commands.functions"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcqc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpcqc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
