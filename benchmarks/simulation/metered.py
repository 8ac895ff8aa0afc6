"""The critical path of some work on these ranks, with meter.c preloaded.

usage: python -m benchmarks.simulation.metered WORK...

A work is a seed, a colon and a job's file to search; `gradient:` and such a file; or `state:` and some transmons.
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

_MOST_RUNS, _ENOUGH_SECONDS = 5, 40.0  # of processor time, over all ranks
_meter = ctypes.CDLL(None)
_meter.meter_clock.restype = ctypes.c_double


def _reading(name: str) -> ctypes.c_double:
    return ctypes.c_double.in_dll(_meter, f"meter_{name}")


def _measured(work: Callable[[], dict[str, Any]], world: Ranks) -> dict[str, Any]:
    def readings() -> dict[str, float]:
        world.any(False)
        return {"seconds": _meter.meter_clock()} | {
            name: _reading(name).value for name in ("network", "bytes", "calls")
        }

    before, figures = readings(), work()
    return figures | {name: value - before[name] for name, value in readings().items()}


def _quickest(work: Callable[[], dict[str, Any]], world: Ranks) -> dict[str, Any]:
    """Of some runs, since a critical path picks up every moment at which a shared machine was slow."""
    runs, began = [], time.process_time()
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
    objective, start = hpcqc.Objective(job), job.start()

    def gradient() -> dict[str, Any]:
        objective.value_and_gradient(start)
        return {}

    return _quickest(gradient, world)


def main() -> None:
    gc.set_threshold(200_000)  # as the command does
    _reading("latency").value, _reading("bandwidth").value = LATENCY, BANDWIDTH
    time.monotonic = _meter.meter_clock  # so that a search's own account of its time is of the critical path
    world, found = Ranks(), {}
    load_kernels()
    for work in sys.argv[1:]:
        kind, _, name = work.partition(":")
        if kind == "state":
            found[work] = _gradient(state_job(int(name)), world)
        elif kind == "gradient":
            found[work] = _gradient(hpcqc.Job.load(name), world)
        else:
            found[work] = _search(hpcqc.Job.load(name, {"start.seed": int(kind)}), world)
    if world.is_root:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
