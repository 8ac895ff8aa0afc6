"""What `calibrate` found. It is one of the new job's inputs, so it goes wherever the job does."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from hpcqc.job.inputs import Arrays
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import IndexArray, RealArray

_TEXT_FIELDS = ("keys", "waveforms", "doubts")


@dataclass(frozen=True, eq=False)
class Fit:
    """The fit of P parameters to X experiments, whose readout tells M states apart.

    A fitted key has a parameter for each of its qudits, controls or transitions, in the key's unit. A parameter that
    was given no range was not fitted, and has zeros.
    """

    keys: tuple[str, ...]  # (P,) each parameter's key in [calibrate]
    values: RealArray  # (P,) how far the device is from the job that was calibrated
    covariance: RealArray  # (P, P)
    margins: RealArray  # (P,) what was added to [robust]
    chi2: float
    degrees: int  # of freedom
    doubts: tuple[str, ...]  # reasons to distrust the fit, each with its fix. With any, no pulse counts as met
    waveforms: tuple[str, ...]  # (X,) the name of each experiment's waveform
    repeats: IndexArray  # (X,)
    durations_ns: RealArray  # (X,) of all the repeats
    counts: IndexArray  # (X, M)
    probabilities: RealArray  # (X, M) on the fitted device

    @property
    def errors(self) -> RealArray:
        """The parameters' standard deviations (P,)."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def chi2_per_degree(self) -> float | None:
        return self.chi2 / self.degrees if self.degrees > 0 else None

    def figures(self) -> dict[str, Any]:
        """Return the value of the JSON key `fit`."""
        figures: dict[str, Any] = {key: self._figures_of(key) for key in dict.fromkeys(self.keys)}
        figures["chi2_per_degree"] = self.chi2_per_degree
        figures["degrees"] = self.degrees
        figures["experiments"] = len(self.counts)
        figures["doubts"] = list(self.doubts)
        return figures

    def _figures_of(self, key: str) -> dict[str, Any]:
        """Return a key's value and error, as lists if it has several parameters. One that was not fitted has None."""
        values = []
        errors = []
        for parameter_key, value, error in zip(self.keys, self.values.tolist(), self.errors.tolist(), strict=True):
            if parameter_key == key:
                values.append(value if error else None)
                errors.append(error if error else None)
        if len(values) == 1:
            return {"value": values[0], "error": errors[0]}
        return {"value": values, "error": errors}

    def arrays(self) -> Arrays:
        """Return the fields as the arrays that a job stores, with the texts in UTF-8."""
        arrays = {}
        for name, value in vars(self).items():
            if name in _TEXT_FIELDS:
                arrays[name] = np.array([text.encode(errors="replace") for text in value], bytes)
            else:
                arrays[name] = np.array(value)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Any) -> Self:
        """Make a fit of what `arrays` returned, and refuse anything else."""
        names = [field.name for field in fields(cls)]
        if not isinstance(arrays, Mapping) or not all(name in arrays for name in names):
            raise InputError("only `hpcqc calibrate` writes this key, into its result. Remove it.")
        values: dict[str, Any] = {name: arrays[name] for name in names}
        for name in _TEXT_FIELDS:
            values[name] = tuple(text.decode() for text in values[name])
        values["chi2"] = float(values["chi2"])
        values["degrees"] = int(values["degrees"])
        return cls(**values)
