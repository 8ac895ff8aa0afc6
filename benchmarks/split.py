"""Under two ranks, times a gradient at d = 31 on one of them, split over both, and whole on each at once."""

import json

import numpy as np

from benchmarks.harness import seconds_of, swap_job
from hpcqc.cluster.ranks import Ranks
from hpcqc.objective.discrete import DiscreteObjective

_ROUNDS = 100


def main() -> None:
    ranks, job = Ranks(), swap_job(31, 2000, {"integrator.steps": 10_000})
    whole, split = (DiscreteObjective(job.problem, among) for among in (Ranks.alone(), ranks))
    start = job.start()
    ways = [
        lambda: whole.terms_and_gradient(start) if ranks.is_root else None,
        lambda: split.terms_and_gradient(start),
        lambda: whole.terms_and_gradient(start),
    ]
    times = np.zeros((_ROUNDS, len(ways)))
    for index in np.ndindex(times.shape):
        ranks.wait_idly()
        ranks.any(False)  # Both ranks start together.
        times[index] = seconds_of(ways[index[1]])
    slowest = ranks.max(times)
    if ranks.is_root:
        print(json.dumps(slowest.min(axis=0).tolist()))


if __name__ == "__main__":
    main()
