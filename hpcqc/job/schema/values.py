"""The kinds of value that a job's keys take, with the units that each is often mistaken for."""

from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WrapSerializer,
)

from hpcqc.job.readers.numbers import parse_number

Item = TypeVar("Item")


def plausible(unit: str, largest: float, other_units: dict[str, float], smallest: float = 0.0) -> AfterValidator:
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


def _range(value: float) -> float:
    if value < 0:
        raise ValueError(f"{value:g} is negative, but a range already reaches to both sides. Write {-value:g}")
    return value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_lists(value: Any) -> Any:
    return value if isinstance(value, list) and any(isinstance(item, list) for item in value) else [as_list(value)]


def _as_names(value: Any) -> Any:
    """On a command line, `time_us,p_ghz,q_ghz` needs no quotes."""
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _as_pair(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError("each entry is [qudit, qudit, GHz]. Write the key like [[0, 1, 0.1]]")
    return tuple(value)


def _iq_gain(value: float) -> float:
    if not 0.5 <= abs(value) <= 2:
        raise ValueError(f"{value:g} is far from 1. Give the ratio of q's amplitude to p's, such as 1.02, not % or dB")
    return value


def _square(value: Any) -> Any:
    """NumPy's and Python's complex numbers become text, as in a job file."""
    rows = [row.tolist() if hasattr(row, "tolist") else row for row in as_list(value)]
    if not rows or not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
        raise ValueError('this is a square matrix, by rows. Write it like [[1, 0.05], ["0.02+0.01j", 1]]')
    rows = [[str(item).strip("()") if isinstance(item, complex) else item for item in row] for row in rows]
    for item in (item for row in rows for item in row):
        if not isinstance(item, int | float | str) or parse_number(str(item)) is None:
            raise ValueError(f'{item!r} is not a finite number. Write entries like 0.05, or "0.02+0.01j"')
    return rows


BELOW_GHZ = {"MHz": 1e-3, "kHz": 1e-6, "Hz": 1e-9}
lower_case = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_unwrapped = WrapSerializer(lambda value, dump: dump(value)[0] if len(value) == 1 else dump(value))

# One value for each qudit or control. A single value serves them all, and is written without its list.
Each = Annotated[list[Item], Field(min_length=1), BeforeValidator(as_list), _unwrapped]
ListEach = Annotated[list[Annotated[list[Item], Field(min_length=1)]], BeforeValidator(_as_lists), _unwrapped]

ColumnNames = Annotated[list[str], Field(min_length=1), BeforeValidator(_as_names)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
PositiveCount = Annotated[int, Field(ge=1, lt=2**63)]
Weight = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(gt=0, le=1)]
Frequency = Annotated[float, plausible("GHz", 200, BELOW_GHZ)]
PositiveFrequency = Annotated[float, Field(gt=0), plausible("GHz", 200, BELOW_GHZ)]
Shift = Annotated[float, plausible("GHz", 2.5, BELOW_GHZ)]
Pair = Annotated[tuple[Count, Count, Shift], BeforeValidator(_as_pair)]
plausible_amplitude = plausible("MHz", 1e5, {"Hz": 1e-6}, smallest=1e-9)
Amplitude = Annotated[float, Field(ge=0), plausible_amplitude]
Duration = Annotated[float, Field(gt=0), plausible("ns", 1e7, {"seconds": 1e9}, smallest=1e-3)]
FrequencyRange = Annotated[
    float, AfterValidator(_range), plausible("kHz", 4e4, {"Hz": 1e-3, "GHz": 1e6}, smallest=0.005)
]
Lifetime = Annotated[float, Field(gt=0), plausible("µs", 1e30, {"seconds": 1e6}, smallest=0.002)]
ChargeRange = Annotated[float, AfterValidator(_range), Field(le=0.5)]
RelativeRange = Annotated[float, AfterValidator(_range), Field(le=50)]
IQGain = Annotated[float, AfterValidator(_iq_gain)]
SquareMatrix = Annotated[list[list[float | str]], BeforeValidator(_square)]
FrequencyOffset = Annotated[float, plausible("kHz", 4e5, {"Hz": 1e-3})]
RelativeOffset = Annotated[float, Field(gt=-100, le=1000)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def _exclude(self, key: str, *others: str) -> None:
        if self._given(key) and (clashes := self._given(*others)):
            raise ValueError(f"{key} and {clashes[0]} exclude each other. Remove one")
