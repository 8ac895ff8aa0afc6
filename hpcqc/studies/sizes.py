"""What a job will take in memory, time and ranks, without doing any of its work."""

from typing import Any

from hpcqc.job.job import Job
from hpcqc.kernels.choice import kernel_of
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.search.opening import forecast_of, require_checkable
from hpcqc.search.optimizers.choice import choose
from hpcqc.simulation.resources.forecast import lindblad_replay_seconds
from hpcqc.simulation.resources.layout import Layout, ranks_for_each, searching_ranks


def checked(job: Job, ranks: int) -> dict[str, Any]:
    """Return the job's sizes, and its tables with every default filled in."""
    return sizes_of(job, ranks) | {"job": job.settings.tables()}


def sizes_of(job: Job, ranks: int) -> dict[str, Any]:
    """Return the sizes and the forecasts for a search on so many ranks, by their JSON keys."""
    require_checkable(job)
    problem = job.problem
    optimizer = choose(job.settings.optimizer)
    forecast = forecast_of(job, ranks)
    working_ranks = searching_ranks(problem, ranks)
    layout = Layout.best(forecast.swept, working_ranks)
    forecast.require_memory(working_ranks)
    return {
        "levels": problem.system.levels,
        "states": forecast.swept.system.levels,
        "columns": problem.columns,
        "controls": problem.basis.controls,
        "members": 1 + len(problem.members),
        "coefficients": problem.basis.size,
        "unknowns": len(problem.unknowns),
        **job.figures(),
        "grid": "automatic" if job.settings.integrator.is_automatic else "fixed",
        "kernel": "density" if job.figures().get("decoherence") == "full" else kernel_of(problem),
        **_lindblad_replay_sizes(problem, working_ranks),
        "newton": forecast.is_newton,
        "optimizer": optimizer.name,
        "ranks": ranks,
        "working_ranks": working_ranks,
        "layout": layout._asdict(),
        "gradient_gain": round(layout.gain(forecast.swept), 1),
        "search_gain": round(forecast.gain(ranks), 1),
        "useful_ranks": forecast.useful_ranks(),
        "iteration_seconds": _rounded(forecast.iteration(working_ranks), digits=1),
        "check_seconds": _rounded(forecast.check(working_ranks), digits=1),
        "memory_mb": round(forecast.bytes(working_ranks) / 1e6),
    }


def group_size(requested: int | None, ranks: int, tasks: int, problem: Problem) -> int:
    """Return how many ranks should share one task: those requested, or the fewest that finish all tasks soonest.

    The answer depends on the processor, so one rank has to decide for all.
    """
    if requested is not None:
        if requested < 1:
            raise InputError(f"--ranks-per-group: {requested} is not allowed. Give 1 or more.")
        return min(requested, ranks)
    if tasks >= ranks:  # The ranks of a group wait for each other, so each works alone while there are tasks for all.
        return 1
    return ranks_for_each(problem, tasks, ranks)


def _lindblad_replay_sizes(problem: Problem, ranks: int) -> dict[str, float]:
    """Return what a replay with decoherence takes. A closed system has no such figures."""
    flops = problem.dynamics.replay_flops(problem)
    if not flops:
        return {}
    return {
        "replay_matrices": problem.target.replayed_count,
        "replay_gflop": _rounded(flops / 1e9, digits=2),
        "replay_seconds": _rounded(lindblad_replay_seconds(problem, ranks), digits=1),
    }


def _rounded(value: float, digits: int) -> float:
    """Round a forecast to so many significant digits."""
    return float(f"{value:.{digits}g}")
