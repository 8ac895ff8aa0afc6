"""The types of value that a job's keys take, with the units that each is often mistaken for."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WrapSerializer

from hpcqc.job.readers.numbers import parse_number

Item = TypeVar("Item")


def plausible(unit: str, largest: float, other_units: dict[str, float], smallest: float = 0.0) -> AfterValidator:
    """Return a validator that refuses a size that no device has, and names the unit that it is likely in.

    `other_units` has the factor that takes a value from each of them to `unit`.
    """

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


def _half_width(value: float) -> float:
    if value < 0:
        raise ValueError(f"{value:g} is negative, but a range already reaches to both sides. Write {-value:g}")
    return value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_lists(value: Any) -> Any:
    """Return a list of lists, given that, one list or one value."""
    is_nested = isinstance(value, list) and any(isinstance(item, list) for item in value)
    return value if is_nested else [as_list(value)]


def _as_names(value: Any) -> Any:
    """Split a text at its commas, so that on a command line `time_us,p_ghz,q_ghz` needs no quotes."""
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _as_pair(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError("each entry is [qudit, qudit, GHz]. Write the key like [[0, 1, 0.1]]")
    return tuple(value)


def _within_half_quantum(value: float) -> float:
    if abs(value) > 0.5:
        raise ValueError(f"{value:g} is past half a flux quantum. Give the flux beyond the bias, in units of Φ0 = h/2e")
    return value


def _iq_gain(value: float) -> float:
    if not 0.5 <= abs(value) <= 2:
        raise ValueError(f"{value:g} is far from 1. Give the ratio of q's amplitude to p's, such as 1.02, not % or dB")
    return value


def _as_square_matrix(value: Any) -> Any:
    rows = as_list(value)
    if not rows or not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
        raise ValueError('this is a square matrix, by rows. Write it like [[1, 0.05], ["0.02+0.01j", 1]]')
    for row in rows:
        for entry in row:
            if not isinstance(entry, int | float | str) or parse_number(str(entry)) is None:
                raise ValueError(f'{entry!r} is not a finite number. Write entries like 0.05, or "0.02+0.01j"')
    return rows


def _in_lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _dump_single_value_bare(values: list[Any], dump: Callable[[Any], Any]) -> Any:
    dumped = dump(values)
    return dumped[0] if len(values) == 1 else dumped


BELOW_GHZ = {"MHz": 1e-3, "kHz": 1e-6, "Hz": 1e-9}
lower_case = BeforeValidator(_in_lower_case)
plausible_amplitude = plausible("MHz", 1e5, {"Hz": 1e-6}, smallest=1e-9)
_unwrapped = WrapSerializer(_dump_single_value_bare)

# A value, or a list of values, for each qudit or line. A single one serves them all, and is written without its list.
Each = Annotated[list[Item], Field(min_length=1), BeforeValidator(as_list), _unwrapped]
ListEach = Annotated[list[Annotated[list[Item], Field(min_length=1)]], BeforeValidator(_as_lists), _unwrapped]

ColumnNames = Annotated[list[str], Field(min_length=1), BeforeValidator(_as_names)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
PositiveCount = Annotated[int, Field(ge=1, lt=2**63)]
Weight = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(gt=0, le=1)]

Frequency = Annotated[float, plausible("GHz", 200, BELOW_GHZ)]
PositiveFrequency = Annotated[float, Field(gt=0), plausible("GHz", 200, BELOW_GHZ)]
Shift = Annotated[float, plausible("GHz", 2.5, BELOW_GHZ)]  # a self-Kerr, a cross-Kerr or a coupling
Pair = Annotated[tuple[Count, Count, Shift], BeforeValidator(_as_pair)]
Amplitude = Annotated[float, Field(ge=0), plausible_amplitude]
Flux = Annotated[float, AfterValidator(_within_half_quantum)]
Duration = Annotated[float, Field(gt=0), plausible("ns", 1e7, {"seconds": 1e9}, smallest=1e-3)]
Lifetime = Annotated[float, Field(gt=0), plausible("µs", 1e30, {"seconds": 1e6}, smallest=0.002)]
IQGain = Annotated[float, AfterValidator(_iq_gain)]
SquareMatrix = Annotated[list[list[float | str]], BeforeValidator(_as_square_matrix)]

# A range reaches to both sides of the nominal value, and an offset moves that value. Relative ones are in percent.
FrequencyRange = Annotated[
    float, AfterValidator(_half_width), plausible("kHz", 4e4, {"Hz": 1e-3, "GHz": 1e6}, smallest=0.005)
]
ChargeRange = Annotated[float, AfterValidator(_half_width), Field(le=0.5)]
FluxRange = Annotated[Flux, AfterValidator(_half_width)]
RelativeRange = Annotated[float, AfterValidator(_half_width), Field(le=50)]
FrequencyOffset = Annotated[float, plausible("kHz", 4e5, {"Hz": 1e-3})]
RelativeOffset = Annotated[float, Field(gt=-100, le=1000)]


class Table(BaseModel):
    """A table of a job. It takes no unknown key, converts no type, and cannot be changed."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)

    def _given(self, *keys: str) -> list[str]:
        """Return those of the keys that have a value."""
        return [key for key in keys if getattr(self, key) is not None]

    def _exclude(self, key: str, *others: str) -> None:
        """Refuse the key together with any of the others."""
        clashes = self._given(*others)
        if self._given(key) and clashes:
            raise ValueError(f"{key} and {clashes[0]} exclude each other. Remove one")
