"""The keys of [target]."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    model_validator,
)

from hpcqc.job.schema.values import (
    Count,
    Duration,
    Each,
    Fraction,
    Table,
    lower_case,
)
from hpcqc.model.operators.gates import GATE_NAMES

LOSSLESS_GOAL = 1e-4


def _gate_name(name: str) -> str:
    if name not in (names := (*GATE_NAMES, "perfect_entangler")):
        raise ValueError(f'there is no gate "{name}". Choose one of {", ".join(names)}, or give target.file')
    return name


def _distinct(qudits: list[int]) -> list[int]:
    if repeated := [qudit for qudit, count in Counter(qudits).items() if count > 1]:
        raise ValueError(f"qudit {repeated[0]} is listed twice. Give each once")
    return qudits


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
