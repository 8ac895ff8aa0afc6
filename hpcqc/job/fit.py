"""What `calibrate` found. It is one of the new job's inputs, so it goes wherever the job does."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from hpcqc.job.inputs import Arrays
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import IndexArray, RealArray

_TEXTS = ("keys", "waveforms", "doubts")


@dataclass(frozen=True, eq=False)
class Fit:
    """P parameters, in the units of their keys; and X experiments, which tell M states apart.

    A key that is fitted has all its qudits, controls or transitions listed. One without a range has zeros.
    """

    keys: tuple[str, ...]  # (P,) of [calibrate]
    values: RealArray  # (P,) how far the device is from the job that was calibrated
    covariance: RealArray  # (P, P)
    margins: RealArray  # (P,) what was added to [robust]
    chi2: float
    degrees: int
    doubts: tuple[str, ...]  # each with its fix. Under any, no pulse is met
    waveforms: tuple[str, ...]  # (X,) their names
    repeats: IndexArray  # (X,)
    durations_ns: RealArray  # (X,) of all the repeats
    counts: IndexArray  # (X, M)
    probabilities: RealArray  # (X, M) on the fitted device

    @property
    def errors(self) -> RealArray:
        """(P,) standard deviations."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def chi2_per_degree(self) -> float | None:
        return self.chi2 / self.degrees if self.degrees > 0 else None

    def figures(self) -> dict[str, Any]:
        """As the JSON key `fit` has them."""
        by_key = {}
        for key in dict.fromkeys(self.keys):
            own = [k for k, other in enumerate(self.keys) if other == key]
            parts = {"value": self.values, "error": self.errors}
            listed = {name: [float(one[k]) if self.errors[k] else None for k in own] for name, one in parts.items()}
            by_key[key] = {name: one[0] if len(own) == 1 else one for name, one in listed.items()}
        quality = {"chi2_per_degree": self.chi2_per_degree, "degrees": self.degrees}
        return by_key | quality | {"experiments": len(self.counts), "doubts": list(self.doubts)}

    def arrays(self) -> Arrays:
        return {
            name: np.array([text.encode(errors="replace") for text in own], bytes) if name in _TEXTS else np.array(own)
            for name, own in vars(self).items()
        }

    @classmethod
    def from_arrays(cls, arrays: Any) -> Self:
        if not isinstance(arrays, Mapping) or not arrays.keys() >= {one.name for one in fields(cls)}:
            raise InputError("only `hpcqc calibrate` writes this key, into its result. Remove it.")
        given: dict[str, Any] = {one.name: arrays[one.name] for one in fields(cls)}
        given |= {name: tuple(text.decode() for text in given[name]) for name in _TEXTS}
        given |= {"chi2": float(given["chi2"]), "degrees": int(given["degrees"])}
        return cls(**given)
