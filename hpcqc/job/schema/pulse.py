"""The keys of [pulse] and [instrument]."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from hpcqc.job.schema.values import (
    BELOW_GHZ,
    Amplitude,
    ColumnNames,
    Count,
    Each,
    Frequency,
    IQGain,
    ListEach,
    PositiveFrequency,
    SquareMatrix,
    Table,
    lower_case,
    plausible,
    plausible_amplitude,
)

LIMIT_KEYS = ("max_amplitude", "max_amplitude_mhz", "max_modulus_mhz", "max_coefficient_mhz")


class PulseTable(Table):
    shape: Annotated[Literal["splines", "samples"], lower_case] = "splines"
    max_amplitude_mhz: Each[Amplitude] | None = None
    max_amplitude: Each[Annotated[float, Field(ge=0, le=1e6)]] | None = None
    max_modulus_mhz: Each[Amplitude] | None = None
    min_amplitude_mhz: Each[Annotated[float, plausible_amplitude]] | None = None
    max_coefficient_mhz: Each[Amplitude] | None = None
    splines: Annotated[Count, Field(ge=3)] | None = None
    carriers_ghz: ListEach[Frequency] | None = None
    zero_ends: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("max_amplitude", "max_amplitude_mhz")
        for key in (key for key in LIMIT_KEYS if not any(getattr(self, key) or [1])):
            raise ValueError(f"{key} is 0 for every control, so nothing is driven. Give a number above 0")
        if not self._given(*LIMIT_KEYS):
            raise ValueError("the pulse has no limit. Give max_amplitude_mhz, max_modulus_mhz or max_coefficient_mhz")
        if self.min_amplitude_mhz and not self._given(*LIMIT_KEYS[:-1]):
            raise ValueError("min_amplitude_mhz needs an upper limit too. Give max_amplitude_mhz or max_modulus_mhz")
        if self.zero_ends and self.splines is not None and self.splines < 5:
            raise ValueError("zero_ends pins two splines at each end. Give 5 splines or more")
        return self


_OF_SAMPLES = ("granularity", "bits", "bandwidth_ghz", "response", "delay_ns")


class InstrumentTable(Table):
    rate_ghz: Annotated[float, Field(gt=0), plausible("GHz", 1e3, BELOW_GHZ, smallest=1e-6)] | None = None
    granularity: Annotated[int, Field(ge=1, le=10**6)] | None = None
    bits: Annotated[int, Field(ge=2, le=32)] | None = None
    bandwidth_ghz: Each[PositiveFrequency] | None = None
    response: str | None = None
    columns: ColumnNames | None = None
    delay_ns: Each[Annotated[float, plausible("ns", 1e4, {"seconds": 1e9}, smallest=1e-6)]] | None = None
    iq_gain: Each[IQGain] | None = None
    iq_phase_deg: Each[Annotated[float, Field(ge=-45, le=45)]] | None = None
    crosstalk: SquareMatrix | None = None
    full_scale_mhz: Each[Annotated[float, Field(gt=0), plausible_amplitude]] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("bandwidth_ghz", "response")
        if self.rate_ghz is None and (given := self._given(*_OF_SAMPLES)):
            raise ValueError(f"{given[0]} is given, but no sample rate. Add rate_ghz")
        return self
