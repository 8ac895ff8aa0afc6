"""The critical path of some work on these ranks, with meter.c preloaded.

usage: python -m benchmarks.simulation.metered (search JOB | gradient JOB | state TRANSMONS)
"""

import ctypes
import gc
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import hpcqc
from benchmarks.harness import load_kernels
from benchmarks.kernels.gradient import state_job
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.resources.forecast import BANDWIDTH, LATENCY

_MOST_RUNS = 5
_ENOUGH_SECONDS = 40.0  # of processor time, over all ranks
_meter = ctypes.CDLL(None)
_meter.meter_clock.restype = ctypes.c_double


def _meter_variable(name: str) -> ctypes.c_double:
    return ctypes.c_double.in_dll(_meter, f"meter_{name}")


def _readings(world: Ranks) -> dict[str, float]:
    world.any(False)  # A collective sets every rank's clock to the latest.
    seconds = _meter.meter_clock()
    return {"seconds": seconds} | {name: _meter_variable(name).value for name in ("network", "bytes", "calls")}


def _measured(work: Callable[[], dict[str, Any]], world: Ranks) -> dict[str, Any]:
    """Return the work's own figures, and what it added to each of the meter's."""
    before = _readings(world)
    figures = work()
    after = _readings(world)
    return figures | {name: after[name] - before[name] for name in after}


def _quickest(work: Callable[[], dict[str, Any]], world: Ranks) -> dict[str, Any]:
    """Return the quickest of some runs, since a critical path picks up every moment at which the machine was slow."""
    began = time.process_time()
    runs = []
    for _ in range(_MOST_RUNS):
        runs.append(_measured(work, world))
        if sum(world.allgather(time.process_time() - began)) > _ENOUGH_SECONDS:
            break
    return min(runs, key=lambda figures: figures["seconds"])


def _search(job: "hpcqc.Job", world: Ranks) -> dict[str, Any]:
    def search() -> dict[str, Any]:
        record = hpcqc.optimize(job).record
        assert record.status == "met"
        return {"iterations": len(record.history), "timings": record.timings}

    return _quickest(search, world)


def _gradient(job: "hpcqc.Job", world: Ranks) -> dict[str, Any]:
    objective = hpcqc.Objective(job)
    start = job.start()

    def gradient() -> dict[str, Any]:
        objective.value_and_gradient(start)
        return {}

    return _quickest(gradient, world)


def main() -> None:
    gc.set_threshold(200_000)  # as the command does
    _meter_variable("latency").value = LATENCY
    _meter_variable("bandwidth").value = BANDWIDTH
    time.monotonic = _meter.meter_clock  # so that a search's own account of its time is of the critical path
    world = Ranks()
    load_kernels()
    work, argument = sys.argv[1:]
    if work == "search":
        figures = _search(hpcqc.Job.load(argument, {"start.seed": 0}), world)
    elif work == "gradient":
        figures = _gradient(hpcqc.Job.load(argument), world)
    else:
        figures = _gradient(state_job(int(argument)), world)
    if world.is_root:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
