"""Under any number of ranks, each one's processor time outside MPI. usage: python -m benchmarks.metered WORK...

With more ranks than cores, that is still a fair measure of a rank's work. A search is met, or this fails.
"""

import json
import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import hpcqc
from benchmarks.harness import JOBS
from hpcqc.cluster.ranks import Ranks

_COLLECTIVES = {"Allreduce", "bcast", "gather", "allgather", "alltoall"}
IN_WINDOWS = {"integrator.scheme": "interaction"}
WORKS: dict[str, tuple[str, dict[str, Any], bool]] = {  # the job, its changes, and whether to search
    "gradient, d = 31": ("swap31", IN_WINDOWS, False),
    "search, d = 31": ("swap31", IN_WINDOWS, True),
    "gradient, d = 6, the paper's grid": ("swap6", {"integrator.scheme": "plain", "integrator.steps": 157_082}, False),
    "search, robust d = 6": ("robust-swap6", {}, True),
}
_spent: Counter[str] = Counter()


class _Metered:
    """A communicator that keeps account."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._comm, name)

        def call(*arguments: Any, **options: Any) -> Any:
            began = time.process_time_ns()
            value = attribute(*arguments, **options)
            if name in _COLLECTIVES:
                _spent["collectives"] += 1
                _spent["bytes"] += arguments[1].nbytes if name == "Allreduce" else len(pickle.dumps(value))
            _spent["inside"] += time.process_time_ns() - began
            return _Metered(value) if name in ("Split", "Dup") else value

        return call if callable(attribute) else attribute


def _measure(work: Callable[[], object], world: Ranks) -> dict[str, float]:
    _spent.clear()
    began = time.process_time_ns()
    work()
    seconds = max(world.allgather((time.process_time_ns() - began - _spent["inside"]) / 1e9))
    return {"seconds": seconds, "collectives": _spent["collectives"], "bytes": _spent["bytes"]}


def _work(name: str, comm: Any) -> Callable[[], object]:
    stem, changes, is_search = WORKS[name]
    job = hpcqc.Job.load(JOBS / f"{stem}.toml", changes)

    def search() -> None:
        assert hpcqc.optimize(job, comm=comm).status == "met"

    if is_search:
        return search
    objective, start = hpcqc.Objective(job, comm), job.start()
    return lambda: objective.value_and_gradient(start)


def main() -> None:
    world = Ranks()
    comm = world.comm and _Metered(world.comm)
    hpcqc.optimize(hpcqc.Job.load(JOBS / "swap15.toml", {"system.essential": 12}), comm=comm)  # loads the kernels
    found = {}
    for name in sys.argv[1:]:
        work, rounds = _work(name, comm), 1 if name == "search, d = 31" else 3
        found[name] = min((_measure(work, world) for _ in range(rounds)), key=lambda figures: figures["seconds"])
    if world.is_root:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
