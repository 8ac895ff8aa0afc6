"""The keys of [system]."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from hpcqc.job.schema.circuit_table import CircuitTable
from hpcqc.job.schema.values import (
    Count,
    Each,
    Frequency,
    Lifetime,
    ListEach,
    Pair,
    PositiveCount,
    PositiveFrequency,
    Shift,
    Table,
)

LIFETIME_KEYS = ("t1_us", "t2_us", "level_t1_us", "level_t2_us", "thermal_population")


def _thermal(population: float) -> float:
    if population >= 0.5:
        raise ValueError(
            f"{population:g} is no thermal population, which is below 0.5 at any temperature. "
            "Give a fraction, such as 0.02 for 2%"
        )
    return population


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
    thermal_population: Each[Annotated[float, Field(ge=0), AfterValidator(_thermal)]] | None = None

    @property
    def has_only_spins(self) -> bool:
        """Whether the job can be read as one of two-level systems."""
        return max(self.essential or [0]) <= 2 and not any(self.guard or ())

    @property
    def names_no_circuit(self) -> bool:
        """Whether the job has no circuit but the bare "oscillator", which leaves a ladder as it is."""
        return all(circuit.kind == "oscillator" and not circuit.is_complete for circuit in self.circuit or ())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._exclude("t1_us", "level_t1_us")
        self._exclude("t2_us", "level_t2_us")
        if self.matrices is None:
            self._check_qudits()
        else:
            self._check_matrices()
        return self

    def _check_matrices(self) -> None:
        frequencies = (key for key in type(self).model_fields if key.endswith("_ghz"))
        self._exclude("matrices", "guard", "circuit", "matrix_elements", *frequencies)
        if self.rotating_wave is False:
            raise ValueError("custom matrices are taken as they are, with no terms dropped. Remove rotating_wave")
        if lifetimes := self._given(*LIFETIME_KEYS):
            raise ValueError(f"custom matrices have no qudits for {lifetimes[0]}. Add an array `collapse` to them")

    def _check_qudits(self) -> None:
        self._exclude("transitions_ghz", "frequency_ghz", "self_kerr_ghz")
        if self.circuit and all(circuit.is_complete for circuit in self.circuit):
            self._exclude("circuit", "frequency_ghz", "self_kerr_ghz", "transitions_ghz")
            needed = ["essential"]
        elif self.transitions_ghz:
            needed = ["essential"]
        elif self.has_only_spins and self.names_no_circuit:
            needed = ["essential", "frequency_ghz"]
        else:
            needed = ["essential", "frequency_ghz", "self_kerr_ghz"]
        missing = [key for key in needed if not self._given(key)]
        if missing:
            raise ValueError(
                f"{missing[0]} is missing. Give essential, with frequency_ghz and self_kerr_ghz, with "
                "transitions_ghz, or with a circuit and its energies; or give matrices alone"
            )
        if any(self.thermal_population or ()) and not self._given("t1_us", "level_t1_us"):
            raise ValueError("thermal_population needs the time in which it is reached. Give t1_us or level_t1_us too")
