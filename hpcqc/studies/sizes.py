"""What a job will take, without doing any of its work."""

from typing import Any

from hpcqc.job.job import Job
from hpcqc.kernels.choice import kernel_of
from hpcqc.search.opening import forecast_of, require_checkable
from hpcqc.search.optimizers.choice import choose
from hpcqc.simulation.resources.forecast import lindblad_replay_seconds
from hpcqc.simulation.resources.layout import Layout, searching_ranks


def checked(job: Job, ranks: int) -> dict[str, Any]:
    """Its sizes, and its tables with every default filled in."""
    return sizes_of(job, ranks) | {"job": job.settings.tables()}


def sizes_of(job: Job, ranks: int) -> dict[str, Any]:
    """By their JSON keys, for a search on so many ranks."""
    require_checkable(job)
    problem, optimizer, forecast = job.problem, choose(job.settings.optimizer), forecast_of(job, ranks)
    swept, working = forecast.swept, searching_ranks(problem, ranks)
    layout, flops = Layout.best(swept, working), problem.dynamics.replay_flops(problem)
    forecast.require_memory(working)
    replays = {
        "replay_matrices": problem.target.replayed_count,
        "replay_gflop": float(f"{flops / 1e9:.2g}"),
        "replay_seconds": float(f"{lindblad_replay_seconds(problem, working):.1g}"),
    }
    return {
        "levels": problem.system.levels,
        "states": swept.system.levels,
        "columns": problem.columns,
        "controls": problem.basis.controls,
        "members": 1 + len(problem.members),
        "coefficients": problem.basis.size,
        **job.figures(),
        "grid": "automatic" if job.settings.integrator.is_automatic else "fixed",
        "kernel": "density" if job.figures().get("decoherence") == "full" else kernel_of(problem),
        **(replays if flops else {}),
        "newton": forecast.is_newton,
        "optimizer": optimizer.name,
        "ranks": ranks,
        "working_ranks": working,
        "layout": layout._asdict(),
        "gradient_gain": round(layout.gain(swept), 1),
        "search_gain": round(forecast.gain(ranks), 1),
        "useful_ranks": forecast.useful_ranks(),
        "iteration_seconds": float(f"{forecast.iteration(working):.1g}"),
        "check_seconds": float(f"{forecast.check(working):.1g}"),
        "memory_mb": round(forecast.bytes(working) / 1e6),
    }
