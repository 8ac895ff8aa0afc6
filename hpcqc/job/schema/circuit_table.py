"""The keys of one entry of system.circuit."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from hpcqc.job.schema.values import BELOW_GHZ, PositiveFrequency, Shift, Table, lower_case, plausible

_OTHER_UNITS = BELOW_GHZ | {"joules": 1e-9 / 6.62607015e-34}
Energy = Annotated[float, Field(gt=0), plausible("GHz", 30, _OTHER_UNITS, smallest=1e-3)]
JosephsonEnergy = Annotated[float, Field(gt=0), plausible("GHz", 500, _OTHER_UNITS, smallest=1e-3)]


class _CircuitKeys(NamedTuple):
    defining: tuple[str, ...]
    optional: tuple[str, ...]


_KEYS = {
    "transmon": _CircuitKeys(("ej_ghz", "ec_ghz"), ("offset_charge", "asymmetry", "flux")),
    "fluxonium": _CircuitKeys(("ej_ghz", "ec_ghz", "el_ghz"), ("flux", "drive", "centred")),
    "oscillator": _CircuitKeys(("frequency_ghz",), ("self_kerr_ghz",)),
}


class CircuitTable(Table):
    kind: Annotated[Literal["transmon", "fluxonium", "oscillator"], lower_case]
    ej_ghz: JosephsonEnergy | None = None
    ec_ghz: Energy | None = None
    el_ghz: Energy | None = None
    offset_charge: Annotated[float, Field(ge=-1, le=1)] | None = None
    flux: Annotated[float, Field(ge=-1, le=1)] | None = None
    asymmetry: Annotated[float, Field(ge=0, lt=1)] | None = None
    drive: Annotated[Literal["charge", "flux"], lower_case] | None = None
    centred: bool | None = None
    frequency_ghz: PositiveFrequency | None = None
    self_kerr_ghz: Shift | None = None

    @property
    def is_complete(self) -> bool:
        """Whether it has its own energies. If not, it is the ladder of [system], or the transmon that fits that."""
        return bool(self._given(*_KEYS[self.kind].defining))

    @property
    def has_squid(self) -> bool:
        return self.kind == "transmon" and bool(self._given("asymmetry", "flux"))

    @model_validator(mode="before")
    @classmethod
    def _with_known_keys(cls, given: Any) -> Any:
        """A bare name stands for a table with just that `kind`, and a table with no `kind` is a transmon."""
        if not isinstance(given, dict):
            return {"kind": given}
        table = {"kind": "transmon"} | {str(key).lower(): value for key, value in given.items()}
        kind = str(table["kind"]).strip().lower()
        if kind in _KEYS:
            known = _KEYS[kind].defining + _KEYS[kind].optional
            unknown = table.keys() - {"kind", *known}
            if unknown:
                raise ValueError(f'kind = "{kind}" has no key {min(unknown)}. Choose from {", ".join(known)}')
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = _KEYS[self.kind].defining
        missing = [key for key in needed if not self._given(key)]
        if missing and (self.is_complete or self.kind == "fluxonium" or self._given("self_kerr_ghz")):
            raise ValueError(f'{missing[0]} is missing. With kind = "{self.kind}", give {", ".join(needed)}')
        return self
