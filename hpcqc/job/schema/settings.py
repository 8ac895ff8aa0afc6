"""The tables and keys of a job, with their types, ranges and defaults. None means derived or absent."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcqc.job.schema.pulse import InstrumentTable, LineTable, PulseTable
from hpcqc.job.schema.system import SystemTable
from hpcqc.job.schema.target import TargetTable
from hpcqc.job.schema.values import (
    Amplitude,
    ChargeRange,
    ColumnNames,
    Count,
    Each,
    Flux,
    FluxRange,
    FrequencyOffset,
    FrequencyRange,
    ListEach,
    PositiveCount,
    RelativeOffset,
    RelativeRange,
    Table,
    Weight,
    lower_case,
)
from hpcqc.problem.problem import Scheme

Method = Literal["auto", "ipopt", "tao", "lbfgsb"]


def _as_smoothness_weights(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("there is a weight on the first derivative, and one on the second. Write it like [0.1, 0.0]")
    return value


class RangesTable(Table):
    """How far the device may be from the model, to either side. [robust] and [calibrate] share these keys."""

    frequency_khz: Each[FrequencyRange] | None = None
    self_kerr_khz: Each[FrequencyRange] | None = None
    offset_charge: Each[ChargeRange] | None = None
    flux: Each[FluxRange] | None = None
    amplitude_percent: Each[RelativeRange] | None = None
    coupling_percent: Each[RelativeRange] | None = None
    terms: str | None = None
    transitions_khz: ListEach[FrequencyRange] | None = None


class RobustTable(RangesTable):
    members: list[list[Annotated[float, Field(ge=-1, le=1)]]] | None = None


class CalibrateTable(RangesTable):
    probe_amplitude_mhz: Annotated[Amplitude, Field(gt=0)] | None = None
    readout: str | None = None
    readout_columns: ColumnNames | None = None
    count_columns: ColumnNames | None = None
    waveform_columns: ColumnNames | None = None


class OffsetsTable(Table):
    """How far the device is known to be from the model."""

    frequency_khz: Each[FrequencyOffset] | None = None
    self_kerr_khz: Each[FrequencyOffset] | None = None
    offset_charge: Each[Annotated[float, Field(ge=-10, le=10)]] | None = None
    flux: Each[Flux] | None = None
    amplitude_percent: Each[RelativeOffset] | None = None
    coupling_percent: Each[RelativeOffset] | None = None
    terms: str | None = None
    transitions_khz: ListEach[FrequencyOffset] | None = None
    fit: str | None = None


class NoiseTable(Table):
    on: Annotated[Literal["frequency", "amplitude", "flux"], lower_case] | None = None
    qudit: Count | None = None
    operator: str | None = None
    spectrum: str | None = None
    columns: ColumnNames | None = None
    one_over_f: Annotated[float, Field(gt=0, le=1e9)] | None = None
    low_hz: Annotated[float, Field(ge=1e-12)] | None = None
    high_hz: Annotated[float, Field(le=1e12)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("operator", "on", "qudit")
        self._exclude("spectrum", "one_over_f", "low_hz", "high_hz")
        if not self._given("on", "operator"):
            raise ValueError('it acts on nothing. Give on = "frequency", "amplitude" or "flux", or an operator')
        has_band = self.low_hz is not None and self.high_hz is not None and self.low_hz < self.high_hz
        if self.spectrum is None and not (self.one_over_f and has_band):
            raise ValueError("it has no spectrum. Give a file, or one_over_f with low_hz and a higher high_hz")
        if self.on == "amplitude" and (self.one_over_f or 0) > 0.5:
            raise ValueError("one_over_f looks like a wrong unit. For an amplitude it is relative, so 1% is 0.01")
        if self.on == "flux" and self.one_over_f and not 1e-9 <= self.one_over_f <= 1e-2:
            raise ValueError("one_over_f looks like a wrong unit. It is in flux quanta, and no square: 3 µΦ0 is 3e-6")
        return self


class ObjectiveTable(Table):
    guard_weights: list[Weight] | None = None
    forbidden: Any = None  # states, as in initial_states
    forbidden_weight: Annotated[Weight, Field(gt=0)] | None = None
    tikhonov: Weight = 0.0
    smoothness: Annotated[list[Weight], BeforeValidator(_as_smoothness_weights)] = Field(default=[0.0, 0.0])
    decoherence: Annotated[Literal["auto", "first-order", "full"], lower_case] | None = None


class IntegratorTable(Table):
    scheme: Annotated[Scheme, lower_case] | None = None
    steps: PositiveCount | None = None
    points_per_period: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("steps", "points_per_period")
        return self

    @property
    def is_automatic(self) -> bool:
        return not self._given("steps", "points_per_period")


class StartTable(Table):
    kind: Annotated[Literal["auto", "random", "file"], lower_case] | None = None
    amplitude_mhz: Each[Amplitude] | None = None
    file: str | None = None
    columns: ColumnNames | None = None
    seed: Count = 0

    @property
    def implied_kind(self) -> str:
        """The value of `kind` that goes with the other keys."""
        if self.file is not None:
            return "file"
        return "random" if self.amplitude_mhz else "auto"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("file", "amplitude_mhz")
        if self.kind is not None and self.kind != self.implied_kind:
            goes_with = {"auto": "neither amplitude_mhz nor file", "random": "amplitude_mhz", "file": "file"}
            raise ValueError(f'kind = "{self.kind}" goes with {goes_with[self.kind]}. Change one of them')
        return self


class OptimizerTable(Table):
    method: Annotated[Method, lower_case] = "auto"
    max_iterations: Count = 1000
    tolerance: Annotated[float, Field(gt=0)] = 1e-5
    stop_at_goal: bool = True
    options: dict[str, bool | int | float | str] = Field(default={})
    newton: bool | None = None

    @property
    def wants_newton(self) -> bool:
        if self.newton is not None:
            return self.newton
        return self.method == "auto" and self.stop_at_goal


class Settings(Table):
    """All the tables of a job."""

    system: SystemTable
    target: TargetTable
    pulse: PulseTable
    line: list[LineTable] = Field(default=[])
    instrument: InstrumentTable = InstrumentTable()
    robust: RobustTable = RobustTable()
    calibrate: CalibrateTable = CalibrateTable()
    offsets: OffsetsTable = OffsetsTable()
    noise: list[NoiseTable] = Field(default=[])
    objective: ObjectiveTable = ObjectiveTable()
    integrator: IntegratorTable = IntegratorTable()
    start: StartTable = StartTable()
    optimizer: OptimizerTable = OptimizerTable()

    def tables(self) -> dict[str, Any]:
        """Return the tables that have any key, as plain values that are fit for TOML."""
        dumped = self.model_dump(mode="json", exclude_none=True)
        return {name: table for name, table in dumped.items() if table}
