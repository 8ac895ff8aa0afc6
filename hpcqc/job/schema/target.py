"""The keys of [target]."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, model_validator

from hpcqc.job.schema.values import Count, Duration, Each, Fraction, PositiveCount, Table, lower_case
from hpcqc.model.operators.gates import GATE_NAMES, ROTATION_NAMES, fits_a_qubit

LOSSLESS_GOAL = 1e-4


def _gate_name(name: str) -> str:
    names = (*GATE_NAMES, *ROTATION_NAMES, "perfect_entangler")
    if name not in names:
        raise ValueError(f'there is no gate "{name}". Choose one of {", ".join(names)}, or give target.file')
    return name


def _distinct_qudits(qudits: list[int]) -> list[int]:
    repeated = [qudit for qudit, count in Counter(qudits).items() if count > 1]
    if repeated:
        raise ValueError(f"qudit {repeated[0]} is listed twice. Give each once")
    return qudits


def _two_levels(levels: list[int]) -> list[int]:
    if len(levels) != 2 or levels[0] == levels[1]:
        raise ValueError(f"{levels} are not two different levels. Write it like [1, 2]")
    return levels


class GateTable(Table):
    """One gate, and where it acts."""

    gate: Annotated[str, lower_case, AfterValidator(_gate_name)] | None = None
    file: str | None = None
    on: Annotated[Each[Count], AfterValidator(_distinct_qudits)] | None = None
    angle_deg: float | None = None
    levels: Annotated[list[Count], AfterValidator(_two_levels)] | None = None

    @model_validator(mode="after")
    def _one_gate(self) -> Self:
        self._exclude("gate", "file")
        if self.gate == "perfect_entangler" and (places := self._given("on", "levels")):
            raise ValueError(
                f'"perfect_entangler" is for a system of just two qubits. Remove {places[0]}, or name one gate'
            )
        if self.gate in ROTATION_NAMES and self.angle_deg is None:
            raise ValueError(f'angle_deg is missing. Give "{self.gate}" its angle in degrees, as in angle_deg = 90')
        if self.gate not in ROTATION_NAMES and self.angle_deg is not None:
            raise ValueError(f"angle_deg goes only with the gates {', '.join(ROTATION_NAMES)}. Name one, or remove it")
        if self.levels and self.gate and not fits_a_qubit(self.gate):
            raise ValueError(f'levels is for a one-qubit gate, and "{self.gate}" is none. Remove it, or name another')
        return self


class LocalGateTable(GateTable):
    """An entry of target.gates."""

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
    # Several states, as a list of such numbers, or as the columns of an array or a file.
    initial_states: Any = None
    final_states: Any = None
    observable: str | None = None
    function: str | None = None  # only a mark that there is one: the function itself is among the job's sources
    function_levels: Each[PositiveCount] | None = None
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
        gates = ("gate", "file", "gates")
        places = ("on", "levels")
        one_pair = ("initial_state", "final_state")
        several_pairs = ("initial_states", "final_states")
        self._exclude("gates", "gate", "file", *places)
        for key in (*gates, *places):
            self._exclude(key, *one_pair, *several_pairs)
        for key in one_pair:
            self._exclude(key, *several_pairs)
        self._exclude("observable", *gates, "final_state", *several_pairs, "phase")
        self._exclude("function", *gates, *places, "final_state", "final_states", "observable", "phase")
        if self.function_levels and not self.function:
            raise ValueError("function_levels goes only with a function. Remove it")
        has_both_ends = len(self._given(*one_pair, *several_pairs, "observable")) >= 2
        if not (has_both_ends or self._given(*gates, "function")):
            pair = " and ".join(several_pairs if self._given(*several_pairs) else one_pair)
            raise ValueError(f"the target is incomplete. Give gate, or file, or gates, or both {pair}")
        return self
