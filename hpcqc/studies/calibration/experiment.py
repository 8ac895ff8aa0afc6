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
    """From the ground state, play a waveform `repeats` times without a gap, and read the state. Do so `shots` times."""

    waveform: str
    repeats: int
    shots: int


@dataclass(frozen=True, eq=False)
class ExperimentList:
    """X experiments, and their waveforms by name.

    A waveform has `values` (C, samples) of p + iq in rad/ns, each of which is held for its `period` in ns.
    """

    experiments: tuple[Experiment, ...]
    waveforms: Mapping[str, Recording]

    @property
    def durations_ns(self) -> RealArray:
        """The length (X,) of each experiment, with all its repeats."""
        return np.array([self.waveforms[name].duration * repeats for name, repeats, _ in self.experiments])

    @property
    def shots(self) -> IndexArray:
        """The number of shots (X,) of each experiment."""
        return np.array([experiment.shots for experiment in self.experiments])

    def with_counts(self, counts: Any) -> "Measurements":
        """Attach the counts (X, M), which say how often each experiment ended in each state, for `calibrate`."""
        given = as_numbers(counts)
        if given.ndim != 2 or len(given) != len(self.experiments):
            raise InputError(
                f"counts: has the shape {given.shape}. Give a row for each of the {len(self.experiments)} experiments."
            )
        rounded = np.rint(given.real).astype(np.intp)
        is_count = (rounded == given) & (rounded >= 0)
        is_wrong = ~is_count.all(axis=1) | (rounded.sum(axis=1) != self.shots)
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise InputError(
                f"counts: row {row} is {given[row].tolist()}. Give whole numbers that add up to its "
                f"{self.shots[row]:,} shots."
            )
        return Measurements(self.experiments, self.waveforms, rounded)


@dataclass(frozen=True, eq=False)
class Measurements(ExperimentList):
    """Experiments with their counts (X, M)."""

    counts: IndexArray


@dataclass(frozen=True, eq=False, repr=False)
class Plan(ExperimentList):
    """The experiments that `experiments` proposes, and the errors to expect of a fit to them."""

    states: int  # how many the readout has to tell apart
    errors: dict[str, Any]  # standard deviations, by the keys of [calibrate]
    error_infidelity: float  # about what those errors cost the pulse
    files: tuple[str, ...] = ()  # plan.csv first, and then the waveforms

    def __repr__(self) -> str:
        return plan_text(self.summary())

    def summary(self) -> dict[str, Any]:
        """Return the figures as `--json` prints them."""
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
