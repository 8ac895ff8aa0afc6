"""What a laboratory is asked to do, and what it reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.readers.numbers import as_numbers
from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import IndexArray, RealArray
from hpcqc.search.results.text import plan_text


class Experiment(NamedTuple):
    """From the ground state, play a waveform so many times without a gap, and read the state."""

    waveform: str
    repeats: int
    shots: int


@dataclass(frozen=True, eq=False)
class ExperimentList:
    """X experiments. Each waveform has `values` (C, samples) of p + iq in rad/ns, held for a `period` in ns."""

    experiments: tuple[Experiment, ...]
    waveforms: Mapping[str, Recording]

    @property
    def durations_ns(self) -> RealArray:
        """(X,)"""
        return np.array([self.waveforms[one.waveform].duration * one.repeats for one in self.experiments])

    @property
    def shots(self) -> IndexArray:
        """(X,)"""
        return np.array([one.shots for one in self.experiments])

    def with_counts(self, counts: Any) -> "Measurements":
        """From (X, M): how often each experiment ended in each state."""
        array = as_numbers(counts)
        if array.ndim != 2 or len(array) != len(self.experiments):
            raise InputError(
                f"counts: has the shape {array.shape}. Give a row for each of the {len(self.experiments)} experiments."
            )
        whole = np.rint(array.real).astype(np.intp)
        for row in np.flatnonzero(((whole != array) | (whole < 0)).any(axis=1) | (whole.sum(axis=1) != self.shots)):
            raise InputError(
                f"counts: row {row} is {array[row].tolist()}. Give whole numbers that add up to its "
                f"{self.shots[row]:,} shots."
            )
        return Measurements(self.experiments, self.waveforms, whole)


@dataclass(frozen=True, eq=False)
class Measurements(ExperimentList):
    counts: IndexArray  # (X, M)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(ExperimentList):
    """What `experiments` returns."""

    states: int  # that it takes the readout to tell apart
    errors: dict[str, Any]  # to expect of the fit, by the keys of [calibrate]
    error_infidelity: float  # about what those cost the pulse
    files: tuple[str, ...] = ()  # the plan's own first

    def __repr__(self) -> str:
        return plan_text(self.summary())

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        return {
            "experiments": len(self.experiments),
            "waveforms": len(self.waveforms),
            "shots": int(self.shots.max()),
            "longest_ns": float(self.durations_ns.max()),
            "states": self.states,
            "errors": self.errors,
            "error_infidelity": self.error_infidelity,
            "files": list(self.files),
        }
