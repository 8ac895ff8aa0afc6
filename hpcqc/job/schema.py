"""The tables and keys of a job, with their types, ranges and defaults. None means derived or absent."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WrapSerializer,
    model_validator,
)

from hpcqc.model.gates import GATE_NAMES
from hpcqc.problem.problem import Scheme

Item = TypeVar("Item")
LIMIT_KEYS = ("max_amplitude", "max_amplitude_mhz", "max_modulus_mhz", "max_coefficient_mhz")
Method = Literal["auto", "ipopt", "tao", "lbfgsb"]


def _plausible(unit: str, largest: float, other_units: dict[str, float], smallest: float = 0.0) -> AfterValidator:
    """Refuse a size that no device has, and name the unit that it is likely in."""

    def check(value: float) -> float:
        if value == 0 or smallest <= abs(value) <= largest:
            return value
        for name, factor in other_units.items():
            if smallest <= abs(value) * factor <= largest:
                raise ValueError(
                    f"{value:g} {unit} looks like a wrong unit. If that is in {name}, write {value * factor:g}"
                )
        raise ValueError(f"{value:g} {unit} looks like a wrong unit. Give {smallest:g} to {largest:g} {unit}")

    return AfterValidator(check)


def _gate_name(name: str) -> str:
    if name not in (names := (*GATE_NAMES, "perfect_entangler")):
        raise ValueError(f'there is no gate "{name}". Choose one of {", ".join(names)}, or give target.file')
    return name


def _range(value: float) -> float:
    if value < 0:
        raise ValueError(f"{value:g} is negative, but a range already reaches to both sides. Write {-value:g}")
    return value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_lists(value: Any) -> Any:
    return value if isinstance(value, list) and any(isinstance(item, list) for item in value) else [_as_list(value)]


def _as_pair(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError("each entry is [qudit, qudit, GHz]. Write the key like [[0, 1, 0.1]]")
    return tuple(value)


def _as_two(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("there is a weight on the first derivative, and one on the second. Write it like [0.1, 0.0]")
    return value


_BELOW_GHZ = {"MHz": 1e-3, "kHz": 1e-6, "Hz": 1e-9}
_lower_case = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_unwrapped = WrapSerializer(lambda value, dump: dump(value)[0] if len(value) == 1 else dump(value))

# One value for each qudit or control. A single value serves them all, and is written without its list.
Each = Annotated[list[Item], Field(min_length=1), BeforeValidator(_as_list), _unwrapped]
ListEach = Annotated[list[Annotated[list[Item], Field(min_length=1)]], BeforeValidator(_as_lists), _unwrapped]

Count = Annotated[int, Field(ge=0, lt=2**63)]
PositiveCount = Annotated[int, Field(ge=1, lt=2**63)]
Weight = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(gt=0, le=1)]
Frequency = Annotated[float, _plausible("GHz", 200, _BELOW_GHZ)]
PositiveFrequency = Annotated[float, Field(gt=0), _plausible("GHz", 200, _BELOW_GHZ)]
Shift = Annotated[float, _plausible("GHz", 2.5, _BELOW_GHZ)]
Pair = Annotated[tuple[Count, Count, Shift], BeforeValidator(_as_pair)]
_plausible_amplitude = _plausible("MHz", 1e5, {"Hz": 1e-6}, smallest=1e-9)
Amplitude = Annotated[float, Field(ge=0), _plausible_amplitude]
Duration = Annotated[float, Field(gt=0), _plausible("ns", 1e7, {"seconds": 1e9}, smallest=1e-3)]
FrequencyRange = Annotated[
    float, AfterValidator(_range), _plausible("kHz", 4e4, {"Hz": 1e-3, "GHz": 1e6}, smallest=0.005)
]
Lifetime = Annotated[float, Field(gt=0), _plausible("µs", 1e30, {"seconds": 1e6}, smallest=0.002)]
RelativeRange = Annotated[float, AfterValidator(_range), Field(le=50)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def _exclude(self, key: str, *others: str) -> None:
        if self._given(key) and (clashes := self._given(*others)):
            raise ValueError(f"{key} and {clashes[0]} exclude each other. Remove one")


class SystemTable(Table):
    essential: Each[PositiveCount] | None = None
    guard: Each[Count] | None = None
    frequency_ghz: Each[Frequency] | None = None
    self_kerr_ghz: Each[Shift] | None = None
    transitions_ghz: ListEach[PositiveFrequency] | None = None
    rotation_ghz: Each[Frequency] | None = None
    cross_kerr_ghz: list[Pair] | None = None
    coupling_ghz: list[Pair] | None = None
    matrices: str | None = None
    more_levels: bool = True
    rotating_wave: bool = True
    t1_us: Each[Lifetime] | None = None
    t2_us: Each[Lifetime] | None = None

    @property
    def has_only_spins(self) -> bool:
        """Whether the job can be read as one of two-level systems."""
        return max(self.essential or [0]) <= 2 and not any(self.guard or ())

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("matrices", "guard", *(key for key in type(self).model_fields if key.endswith("_ghz")))
        if self.matrices is not None and not self.rotating_wave:
            raise ValueError("custom matrices are taken as they are, with no terms dropped. Remove rotating_wave")
        if self.matrices is not None and (lifetimes := self._given("t1_us", "t2_us")):
            raise ValueError(f"custom matrices have no qudits for {lifetimes[0]}. Add an array `collapse` to them")
        self._exclude("transitions_ghz", "frequency_ghz", "self_kerr_ghz")
        needed = ["essential"] if self.transitions_ghz else ["essential", "frequency_ghz", "self_kerr_ghz"]
        if self.has_only_spins and not self.transitions_ghz:
            needed.remove("self_kerr_ghz")
        if self.matrices is None and (missing := [key for key in needed if not self._given(key)]):
            raise ValueError(
                f"{missing[0]} is missing. Give essential, with frequency_ghz and self_kerr_ghz or with "
                "transitions_ghz; or give matrices alone"
            )
        return self


class TargetTable(Table):
    gate: Annotated[str, _lower_case, AfterValidator(_gate_name)] | None = None
    file: str | None = None
    # The number of an essential state, a list of amplitudes, or a file of them.
    initial_state: Any = None
    final_state: Any = None
    # Several of them, as a list of such numbers, or the columns of an array or a file.
    initial_states: Any = None
    final_states: Any = None
    observable: str | None = None
    duration_ns: Duration
    frame: Annotated[Literal["rotating", "lab"], _lower_case] = "rotating"
    basis: Annotated[Literal["bare", "dressed"], _lower_case] = "bare"
    free_phases: bool = False
    phase: Annotated[Literal["global", "fixed", "each"], _lower_case] | None = None
    max_infidelity: Fraction = 1e-4
    max_guard_population: Fraction | None = None
    settle: bool | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        one, several = ("initial_state", "final_state"), ("initial_states", "final_states")
        self._exclude("gate", "file", *one, *several)
        self._exclude("file", *one, *several)
        for key in one:
            self._exclude(key, *several)
        self._exclude("observable", "gate", "file", "final_state", *several, "phase")
        if not self._given("gate", "file") and len(self._given(*one, *several, "observable")) < 2:
            pair = " and ".join(several if self._given(*several) else one)
            raise ValueError(f"the target is incomplete. Give gate, or file, or both {pair}")
        return self


class PulseTable(Table):
    shape: Annotated[Literal["splines", "samples"], _lower_case] = "splines"
    max_amplitude_mhz: Each[Amplitude] | None = None
    max_amplitude: Each[Annotated[float, Field(ge=0, le=1e6)]] | None = None
    max_modulus_mhz: Each[Amplitude] | None = None
    min_amplitude_mhz: Each[Annotated[float, _plausible_amplitude]] | None = None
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


class InstrumentTable(Table):
    rate_ghz: Annotated[float, Field(gt=0), _plausible("GHz", 1e3, _BELOW_GHZ, smallest=1e-6)] | None = None
    granularity: Annotated[int, Field(ge=1, le=10**6)] | None = None
    bits: Annotated[int, Field(ge=2, le=32)] | None = None
    bandwidth_ghz: Each[PositiveFrequency] | None = None
    response: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("bandwidth_ghz", "response")
        if self.rate_ghz is None and (given := self._given(*type(self).model_fields)):
            raise ValueError(f"{given[0]} is given, but no sample rate. Add rate_ghz")
        return self


class RobustTable(Table):
    frequency_khz: Each[FrequencyRange] | None = None
    self_kerr_khz: Each[FrequencyRange] | None = None
    amplitude_percent: Each[RelativeRange] | None = None
    coupling_percent: Each[RelativeRange] | None = None
    terms: str | None = None
    members: list[list[Annotated[float, Field(ge=-1, le=1)]]] | None = None


class NoiseTable(Table):
    on: Annotated[Literal["frequency", "amplitude"], _lower_case] | None = None
    qudit: Count | None = None
    operator: str | None = None
    spectrum: str | None = None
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
    smoothness: Annotated[list[Weight], BeforeValidator(_as_two)] = [0.0, 0.0]
    decoherence: Annotated[Literal["auto", "first-order", "full"], _lower_case] | None = None


class IntegratorTable(Table):
    scheme: Annotated[Scheme, _lower_case] = "interaction"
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
    kind: Annotated[Literal["auto", "random", "file"], _lower_case] | None = None
    amplitude_mhz: Each[Amplitude] | None = None
    file: str | None = None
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
    method: Annotated[Method, _lower_case] = "auto"
    max_iterations: Count = 1000
    tolerance: Annotated[float, Field(gt=0)] = 1e-5
    stop_at_goal: bool = True
    options: dict[str, bool | int | float | str] = {}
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
    noise: list[NoiseTable] = []
    objective: ObjectiveTable = ObjectiveTable()
    integrator: IntegratorTable = IntegratorTable()
    start: StartTable = StartTable()
    optimizer: OptimizerTable = OptimizerTable()

    def tables(self) -> dict[str, Any]:
        """As plain values, fit for TOML."""
        return {name: table for name, table in self.model_dump(mode="json", exclude_none=True).items() if table}
