"""What every rank does when the root asks."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqc.arrays import RealArray
from hpcqc.discrete import DiscreteObjective, Terms
from hpcqc.figures import Score
from hpcqc.model.problem import Problem
from hpcqc.parallel import Ranks
from hpcqc.record import Record, Stage
from hpcqc.replay.score import Replay, replay
from hpcqc.stopping import Stop
from hpcqc.store.result_file import save_result
from hpcqc.sweep.excess import Excess

# The true peak passes the samples by at most 1 − cos(π/24), under 1%, and as a rule by far less.
_LIMIT_SAMPLES_PER_PERIOD = 24


class Point(NamedTuple):
    """One evaluation. The merit, which the optimiser sees, is the objective plus the amplitude penalty."""

    coefficients: RealArray
    terms: Terms
    amplitude_penalty: float
    merit_gradient: RealArray
    stop_requested: bool

    @property
    def merit(self) -> float:
        return self.terms.objective + self.amplitude_penalty


class Workers:
    """Every method is collective."""

    def __init__(self, problem: Problem, stage: Stage, ranks: Ranks, stop: Stop) -> None:
        self._problem, self._ranks, self._stop = problem, ranks, stop
        self._replayed: tuple[RealArray, Replay] | None = None
        self.enter(stage)
        self._excess = None
        if problem.amplitude_limits is not None:
            samples = problem.basis.sample_count(_LIMIT_SAMPLES_PER_PERIOD)
            self._excess = Excess(problem.basis, problem.amplitude_limits, samples)

    def enter(self, stage: Stage) -> None:
        weights = stage.guard_scale * self._problem.guard_weights
        self._objective = DiscreteObjective(
            replace(self._problem, steps=stage.steps, guard_weights=weights), self._ranks
        )
        self._stage = stage

    def terms(self, coefficients: RealArray) -> Terms:
        return self._objective.terms(coefficients)

    def evaluate(self, coefficients: RealArray) -> Point:
        terms, gradient = self._objective.terms_and_gradient(coefficients)
        shared = np.zeros(len(gradient) + 2)
        if self._excess is not None:
            windows = self._ranks.share(self._excess.windows)
            shared[1], shared[2:] = self._excess.measure(coefficients, self._stage.amplitude_threshold, windows)
            shared *= self._stage.amplitude_weight
        shared[0] = self._stop.requested()
        shared = self._ranks.sum(shared)
        return Point(coefficients, terms, float(shared[1]), gradient + shared[2:], bool(shared[0]))

    def score(self, coefficients: RealArray) -> Score:
        return Score.of(self._replay(coefficients))

    def _replay(self, coefficients: RealArray) -> Replay:
        if self._replayed is None or not np.array_equal(coefficients, self._replayed[0]):
            self._replayed = coefficients, replay(self._problem, coefficients, self._ranks)
        return self._replayed[1]

    def save(self, path: Path, record: Record) -> None:
        save_result(path, record, self._replay(record.coefficients), self._ranks)
