"""The tables and keys of a job, with their types, ranges and defaults. None means derived or absent."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from hpcqc.job.circuit_table import CircuitTable
from hpcqc.job.values import (
    BELOW_GHZ,
    Amplitude,
    ChargeRange,
    ColumnNames,
    Count,
    Duration,
    Each,
    Fraction,
    Frequency,
    FrequencyOffset,
    FrequencyRange,
    IQGain,
    Lifetime,
    ListEach,
    Pair,
    PositiveCount,
    PositiveFrequency,
    RelativeOffset,
    RelativeRange,
    Shift,
    SquareMatrix,
    Table,
    Weight,
    lower_case,
    plausible,
    plausible_amplitude,
)
from hpcqc.model.gates import GATE_NAMES
from hpcqc.problem.problem import Scheme

LOSSLESS_GOAL = 1e-4
LIFETIME_KEYS = ("t1_us", "t2_us", "level_t1_us", "level_t2_us")
LIMIT_KEYS = ("max_amplitude", "max_amplitude_mhz", "max_modulus_mhz", "max_coefficient_mhz")
Method = Literal["auto", "ipopt", "tao", "lbfgsb"]


def _gate_name(name: str) -> str:
    if name not in (names := (*GATE_NAMES, "perfect_entangler")):
        raise ValueError(f'there is no gate "{name}". Choose one of {", ".join(names)}, or give target.file')
    return name


def _distinct(qudits: list[int]) -> list[int]:
    if repeated := [qudit for qudit, count in Counter(qudits).items() if count > 1]:
        raise ValueError(f"qudit {repeated[0]} is listed twice. Give each once")
    return qudits


def _as_two(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("there is a weight on the first derivative, and one on the second. Write it like [0.1, 0.0]")
    return value


class SystemTable(Table):
    essential: Each[PositiveCount] | None = None
    guard: Each[Count] | None = None
    frequency_ghz: Each[Frequency] | None = None
    self_kerr_ghz: Each[Shift] | None = None
    transitions_ghz: ListEach[PositiveFrequency] | None = None
    circuit: Each[CircuitTable] | None = None
    matrix_elements: ListEach[Annotated[float, Field(gt=0, le=1e4)]] | None = None
    rotation_ghz: Each[Frequency] | None = None
    cross_kerr_ghz: list[Pair] | None = None
    coupling_ghz: list[Pair] | None = None
    matrices: str | None = None
    more_levels: bool = True
    rotating_wave: bool | None = None
    counter_rotating: str | None = None  # a search's last correction for those terms, which no user sets
    t1_us: Each[Lifetime] | None = None
    t2_us: Each[Lifetime] | None = None
    level_t1_us: ListEach[Lifetime] | None = None
    level_t2_us: ListEach[Lifetime] | None = None

    @property
    def has_only_spins(self) -> bool:
        """Whether the job can be read as one of two-level systems."""
        return max(self.essential or [0]) <= 2 and not any(self.guard or ())

    @property
    def names_no_circuit(self) -> bool:
        """Whether it has none but the bare "oscillator", which leaves a ladder as it is."""
        return all(circuit.kind == "oscillator" and not circuit.is_complete for circuit in self.circuit or ())

    @model_validator(mode="after")
    def _complete(self) -> Self:
        frequencies = (key for key in type(self).model_fields if key.endswith("_ghz"))
        self._exclude("matrices", "guard", "circuit", "matrix_elements", *frequencies)
        self._exclude("t1_us", "level_t1_us")
        self._exclude("t2_us", "level_t2_us")
        if self.matrices is not None and self.rotating_wave is False:
            raise ValueError("custom matrices are taken as they are, with no terms dropped. Remove rotating_wave")
        if self.matrices is not None and (lifetimes := self._given(*LIFETIME_KEYS)):
            raise ValueError(f"custom matrices have no qudits for {lifetimes[0]}. Add an array `collapse` to them")
        self._exclude("transitions_ghz", "frequency_ghz", "self_kerr_ghz")
        needed = ["essential"] if self.transitions_ghz else ["essential", "frequency_ghz", "self_kerr_ghz"]
        if self.circuit and all(circuit.is_complete for circuit in self.circuit):
            self._exclude("circuit", "frequency_ghz", "self_kerr_ghz", "transitions_ghz")
            needed = ["essential"]
        elif self.has_only_spins and not self.transitions_ghz and self.names_no_circuit:
            needed.remove("self_kerr_ghz")
        if self.matrices is None and (missing := [key for key in needed if not self._given(key)]):
            raise ValueError(
                f"{missing[0]} is missing. Give essential, with frequency_ghz and self_kerr_ghz, with "
                "transitions_ghz, or with a circuit and its energies; or give matrices alone"
            )
        return self


class GateTable(Table):
    gate: Annotated[str, lower_case, AfterValidator(_gate_name)] | None = None
    file: str | None = None
    on: Annotated[Each[Count], AfterValidator(_distinct)] | None = None

    @model_validator(mode="after")
    def _one_gate(self) -> Self:
        self._exclude("gate", "file")
        if self.gate == "perfect_entangler" and self.on:
            raise ValueError('"perfect_entangler" is for a system of just two qubits. Remove on, or name one gate')
        return self


class LocalGateTable(GateTable):
    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self._given("gate", "file") and self.on):
            missing = "gate or file" if self.on else "on"
            raise ValueError(f'{missing} is missing. Write each entry like {{ gate = "cnot", on = [0, 1] }}')
        return self


class TargetTable(GateTable):
    gates: list[LocalGateTable] | None = None
    # The number of an essential state, a list of amplitudes, a file of them, or "ghz".
    initial_state: Any = None
    final_state: Any = None
    # Several of them, as a list of such numbers, or the columns of an array or a file.
    initial_states: Any = None
    final_states: Any = None
    observable: str | None = None
    duration_ns: Duration
    frame: Annotated[Literal["rotating", "lab"], lower_case] = "rotating"
    basis: Annotated[Literal["bare", "dressed"], lower_case] | None = None
    free_phases: bool = False
    phase: Annotated[Literal["global", "fixed", "each"], lower_case] | None = None
    max_infidelity: Fraction = LOSSLESS_GOAL
    max_coherent_infidelity: Fraction | None = None
    max_guard_population: Fraction | None = None
    settle: bool | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        one, several = ("initial_state", "final_state"), ("initial_states", "final_states")
        self._exclude("gates", "gate", "file", "on")
        for key in ("gate", "file", "gates", "on"):
            self._exclude(key, *one, *several)
        for key in one:
            self._exclude(key, *several)
        self._exclude("observable", "gate", "file", "gates", "final_state", *several, "phase")
        if not self._given("gate", "file", "gates") and len(self._given(*one, *several, "observable")) < 2:
            pair = " and ".join(several if self._given(*several) else one)
            raise ValueError(f"the target is incomplete. Give gate, or file, or gates, or both {pair}")
        return self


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


class RangesTable(Table):
    frequency_khz: Each[FrequencyRange] | None = None
    self_kerr_khz: Each[FrequencyRange] | None = None
    offset_charge: Each[ChargeRange] | None = None
    amplitude_percent: Each[RelativeRange] | None = None
    coupling_percent: Each[RelativeRange] | None = None
    terms: str | None = None
    transitions_khz: ListEach[FrequencyRange] | None = None


class RobustTable(RangesTable):
    members: list[list[Annotated[float, Field(ge=-1, le=1)]]] | None = None


class CalibrateTable(RangesTable):
    readout: str | None = None
    readout_columns: ColumnNames | None = None
    count_columns: ColumnNames | None = None
    waveform_columns: ColumnNames | None = None


class OffsetsTable(Table):
    frequency_khz: Each[FrequencyOffset] | None = None
    self_kerr_khz: Each[FrequencyOffset] | None = None
    offset_charge: Each[Annotated[float, Field(ge=-10, le=10)]] | None = None
    amplitude_percent: Each[RelativeOffset] | None = None
    coupling_percent: Each[RelativeOffset] | None = None
    terms: str | None = None
    transitions_khz: ListEach[FrequencyOffset] | None = None
    fit: str | None = None


class NoiseTable(Table):
    on: Annotated[Literal["frequency", "amplitude"], lower_case] | None = None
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
            raise ValueError('it acts on nothing. Give on = "frequency" or "amplitude", or an operator')
        if self.spectrum is None and not (self.one_over_f and 0 < (self.low_hz or 0) < (self.high_hz or 0)):
            raise ValueError("it has no spectrum. Give a file, or one_over_f with low_hz and a higher high_hz")
        if self.on == "amplitude" and (self.one_over_f or 0) > 0.5:
            raise ValueError("one_over_f looks like a wrong unit. For an amplitude it is relative, so 1% is 0.01")
        return self


class ObjectiveTable(Table):
    guard_weights: list[Weight] | None = None
    forbidden: Any = None  # states, as in initial_states
    forbidden_weight: Annotated[Weight, Field(gt=0)] | None = None
    tikhonov: Weight = 0.0
    smoothness: Annotated[list[Weight], BeforeValidator(_as_two)] = Field(default=[0.0, 0.0])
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
        return "file" if self.file is not None else "random" if self.amplitude_mhz else "auto"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("file", "amplitude_mhz")
        if self.kind not in (None, self.implied_kind):
            goes_with = {"auto": "neither amplitude_mhz nor file", "random": "amplitude_mhz", "file": "file"}
            raise ValueError(f'kind = "{self.kind}" goes with {goes_with[str(self.kind)]}. Change one of them')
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
        return self.method == "auto" and self.stop_at_goal if self.newton is None else self.newton


class Settings(Table):
    system: SystemTable
    target: TargetTable
    pulse: PulseTable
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
        """As plain values, fit for TOML."""
        return {name: table for name, table in self.model_dump(mode="json", exclude_none=True).items() if table}
