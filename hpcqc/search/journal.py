"""The account of a run: its iterations, its evaluations, and where its time went."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hpcqc.problem.stage import Stage
from hpcqc.search.evaluator import Point
from hpcqc.search.results.record import Iteration, Record

Progress = Callable[[int, Iteration], None]


class Journal:
    """The counts go on from those of the run that is resumed."""

    def __init__(self, previous: Record | None, optimizer: str, ranks: int, progress: Progress | None) -> None:
        self.optimizer = optimizer
        self.ranks = ranks
        self.history = list(previous.history) if previous else []
        self.evaluations = previous.evaluations if previous else 0
        self.timings: dict[str, float] = defaultdict(float)
        self._began = time.monotonic() - (previous.seconds if previous else 0.0)
        self._progress = progress

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def add(self, point: Point, dual_infeasibility: float, stage: Stage) -> None:
        row = Iteration(
            objective=point.terms.objective,
            discrete_infidelity=point.terms.discrete_infidelity,
            guard_penalty=point.terms.guard_penalty,
            tikhonov=point.terms.tikhonov,
            amplitude_penalty=point.amplitude_penalty,
            dual_infeasibility=dual_infeasibility,
            seconds=self.seconds,
            evaluations=self.evaluations,
            steps=stage.steps,
            attempt=stage.attempt,
            newton=stage.is_newton,
            smoothness=point.terms.smoothness,
            loss=point.terms.loss,
        )
        self.history.append(row)
        if self._progress:
            self._progress(self.iterations, row)

    @contextmanager
    def timed(self, activity: str) -> Iterator[None]:
        """Charge the time to the activity, less what was charged to others meanwhile."""
        started = time.monotonic() - sum(self.timings.values())
        try:
            yield
        finally:
            self.timings[activity] += time.monotonic() - sum(self.timings.values()) - started
