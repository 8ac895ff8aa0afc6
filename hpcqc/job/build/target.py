"""[target] as initial states and their targets."""

import math
from typing import Any

import numpy as np

from hpcqc.job.build.gate import EXACT, ROUNDED, build_gate, nearest_orthonormal
from hpcqc.job.inputs import Reader
from hpcqc.job.qobjs import qudit_sizes, require_qudits
from hpcqc.job.readers.arrays import as_columns, as_ket, as_square, as_vector, read_kets, read_square, read_vector
from hpcqc.job.readers.numbers import as_number
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.tables import ANY, GHZ_STATE
from hpcqc.job.schema.target import TargetTable
from hpcqc.model.device.qudits import Device
from hpcqc.model.operators.gates import Sizes, ghz_state
from hpcqc.model.operators.system import Subspace, System
from hpcqc.problem.target import Target
from hpcqc.problem.targets.fixed_phase import FixedPhase
from hpcqc.problem.targets.free_phases import FreePhases
from hpcqc.problem.targets.gate import Gate
from hpcqc.problem.targets.observable import Observable
from hpcqc.problem.targets.perfect_entangler import PerfectEntangler
from hpcqc.problem.targets.reset import Reset
from hpcqc.problem.targets.transfers import Transfers
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import require_memory
from hpcqc.runtime.units import ComplexArray


def build_target(settings: Settings, system: System, device: Device | None, is_open: bool, reader: Reader) -> Target:
    """With E columns, or one for each pair of states."""
    table, sizes = settings.target, _sizes(settings, system, device)
    _require_qudits(sizes, device, reader)
    essential, size = system.subspace, len(system.essential)
    is_whole = table.initial_states is None and table.initial_state in (None, ANY)
    if is_whole and (needed := 80 * system.levels * size) > 1e8:
        require_memory(needed, f"a target on {size} states", "Use fewer essential levels.")
    if table.frame == "lab" and device is None:
        raise InputError('target.frame: custom matrices have no rotation to undo. Remove frame = "lab".')
    if table.observable is not None:
        return _observable(table, essential, sizes, reader)
    if table.gate == "perfect_entangler":
        if size != 4 or table.free_phases or table.phase not in (None, "global"):
            raise InputError(
                'target.gate: "perfect_entangler" needs 4 essential states, and leaves every phase free already. '
                "Check system.essential, and remove any free_phases or phase."
            )
        return PerfectEntangler(essential.units(), essential.units([0, 1, 3, 2]), system.essential)
    is_coherent = True
    if table.initial_state == ANY:
        initial, is_coherent = essential.units(), size == 1
        target = np.tile(_state("target.final_state", table.final_state, essential, sizes, reader), size)
    elif table.initial_states is not None:
        initial, target, is_coherent = (_separate if table.phase == "each" else _joined)(
            *_pairs(table, essential, reader), reader
        )
    elif table.initial_state is not None:
        initial = _state("target.initial_state", table.initial_state, essential, sizes, reader)
        target = _state("target.final_state", table.final_state, essential, sizes, reader)
    else:
        initial, target = essential.units(), essential.states(build_gate(table, sizes, reader))
    if not (is_coherent or is_open) and table.phase == "each" and table.initial_states is not None:
        raise InputError('target.phase: without decoherence, "each" needs orthogonal states on both sides. Remove it.')
    if not is_coherent and not is_open:
        key = "initial_state" if table.initial_state == ANY else "final_states"
        raise InputError(
            f"target.{key}: this changes the states' overlaps, which only decoherence can. "
            "Give system.t1_us or collapse operators, or other states."
        )
    if table.free_phases and target[system.is_guard].any():
        raise InputError("target.free_phases: the final state reaches guard levels. Make those levels essential.")
    if table.free_phases and table.phase not in (None, "global"):
        raise InputError(f'target.phase: "{table.phase}" does not go with free_phases. Remove one.')
    if table.phase == "fixed":
        if is_open:
            raise InputError('target.phase: under decoherence there is no global phase to fix. Remove "fixed".')
        return FixedPhase(initial, target)
    if is_coherent and (table.phase != "each" or initial.shape[1] == 1):
        return FreePhases(initial, target, system.essential, sizes) if table.free_phases else Gate(initial, target)
    if table.free_phases:
        raise InputError("target.free_phases: does not go with the full Lindblad equation in the search. Remove it.")
    is_reset = (target == target[:, :1]).all() and _is_orthonormal(initial)
    return (Reset if is_reset else Transfers)(initial, target)


def _observable(table: TargetTable, essential: Subspace, sizes: Sizes, reader: Reader) -> Observable:
    if table.free_phases or table.initial_state == ANY:
        key = "free_phases" if table.free_phases else 'initial_state = "any"'
        raise InputError(f"target.observable: does not go with {key}. Remove one.")
    initial, lengths = _state("target.initial_state", table.initial_state, essential, sizes, reader), essential.shape
    with reader.content(
        "target.observable", lambda path: read_square(path, *lengths), lambda x: as_square(x, *lengths)
    ) as given:
        states = essential.units() if len(given) < essential.levels else np.eye(len(given), dtype=complex)
        return Observable.of(initial, given, states)


def _is_orthonormal(columns: ComplexArray) -> bool:
    return bool(np.abs(columns.conj().T @ columns - np.eye(columns.shape[1])).max() <= EXACT)


def _sizes(settings: Settings, system: System, device: Device | None) -> Sizes:
    """Each qudit's essential levels. Custom matrices are one qudit, unless the job says otherwise."""
    if device is not None:
        return tuple(qudit.essential for qudit in device.qudits)
    sizes = tuple(settings.system.essential or [len(system.essential)])
    if math.prod(sizes) != len(system.essential):
        raise InputError(
            f"system.essential: {list(sizes)} does not multiply to the matrices' {len(system.essential)} essential "
            "levels. With matrices, it gives the size of each qudit among those."
        )
    return sizes


def _require_qudits(sizes: Sizes, device: Device | None, reader: Reader) -> None:
    """Of every Qobj in the job but the gates, which may act on some qudits alone."""
    if device:
        levels = [qudit.levels for qudit in device.qudits]
    else:
        levels = max(qudit_sizes(reader.sources["system.matrices"]), key=len, default=[])
    for key, source in reader.sources.items():
        if not key.endswith(".file") or (key == "target.file" and not device):
            with located(key):
                require_qudits(source, sizes, levels)


def _state(key: str, value: Any, essential: Subspace, sizes: Sizes, reader: Reader) -> ComplexArray:
    """(N, 1) from an essential state's number, from a name, or from amplitudes of the essential states or of all."""
    _, size = lengths = essential.shape
    if key in reader.sources:
        with reader.content(key, lambda path: read_vector(path, lengths), lambda x: as_ket(x, lengths)) as given:
            state = as_vector(given, lengths)
    elif value == GHZ_STATE:
        with located(key):
            state = ghz_state(sizes)
    elif isinstance(value, list):
        with located(key):
            state = as_vector([as_number(str(item)) for item in value], lengths)
    elif type(value) is int and 0 <= value < size:
        state = essential.units([value])[:, 0]
    else:
        raise InputError(f"{key}: {value!r} is no state. Give a number from 0 to {size - 1}, amplitudes, or a file.")

    return _normalised(key, state[:, None], essential, reader)


def _normalised(key: str, states: ComplexArray, essential: Subspace, reader: Reader) -> ComplexArray:
    """(N, K) from (E or N, K)."""
    norms = np.linalg.norm(states, axis=0)
    if not norms.all():
        raise InputError(f"{key}: every amplitude is zero. Give a state.")
    if abs((norm := norms[np.abs(norms - 1).argmax()]) - 1) > EXACT:
        reader.notes.append(f"{key}: the state had the norm {norm:.6g}, and was normalised")
    return np.asarray((states if len(states) == essential.levels else essential.states(states)) / norms)


def build_states(key: str, value: Any, essential: Subspace, reader: Reader) -> ComplexArray:
    """(N, K) from essential states' numbers, or from columns of amplitudes."""
    lengths, size = essential.shape, essential.shape[1]
    if key in reader.sources:
        with reader.content(key, lambda path: read_kets(path, lengths), lambda x: as_columns(x, lengths)) as given:
            return _normalised(key, as_columns(list(given.T), lengths), essential, reader)
    if not (isinstance(value, list) and value and all(type(item) is int and 0 <= item < size for item in value)):
        raise InputError(
            f"{key}: {value!r} are no states. List numbers from 0 to {size - 1}, or give an array or a file."
        )
    return essential.units(value)


def _pairs(table: TargetTable, essential: Subspace, reader: Reader) -> tuple[ComplexArray, ComplexArray]:
    initial = build_states("target.initial_states", table.initial_states, essential, reader)
    target = build_states("target.final_states", table.final_states, essential, reader)
    if initial.shape != target.shape:
        raise InputError(
            f"target.final_states: has {target.shape[1]} states, and initial_states {initial.shape[1]}. Give pairs."
        )
    return initial, target


def _separate(initial: ComplexArray, target: ComplexArray, reader: Reader) -> tuple[ComplexArray, ComplexArray, bool]:
    """And whether a unitary joins them, up to a phase each. Only orthogonal ones are sure to be."""
    if max(np.abs(one.conj().T @ one - np.eye(one.shape[1])).max() for one in (initial, target)) > ROUNDED:
        return initial, target, False
    return nearest_orthonormal(initial), nearest_orthonormal(target), True


def _joined(initial: ComplexArray, target: ComplexArray, reader: Reader) -> tuple[ComplexArray, ComplexArray, bool]:
    """And whether a unitary joins them. If one does, they are orthonormal."""
    before, after = (states.conj().T @ states for states in (initial, target))
    if np.abs(before - after).max() > ROUNDED:
        return initial, target, False
    if _is_orthonormal(initial) and _is_orthonormal(target):
        return initial, target, True
    reader.notes.append("target.initial_states: the pairs were replaced by orthonormal ones that mean the same")
    rank = int(np.count_nonzero(np.linalg.eigvalsh(before) > ROUNDED))
    spanning = np.linalg.eigh(before)[1][:, -rank:] if rank < len(before) else np.eye(rank)
    return nearest_orthonormal(initial @ spanning), nearest_orthonormal(target @ spanning), True
