"""[target] as initial states, and what is to become of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.gate import EXACT, ROUNDED, build_gate, nearest_orthonormal
from hpcqc.job.inputs import Reader, Stored, for_each
from hpcqc.job.qobjs import qudit_sizes, require_qudits
from hpcqc.job.readers.arrays import as_columns, as_ket, as_square, as_vector, read_kets, read_square, read_vector
from hpcqc.job.readers.numbers import as_number
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.tables import ANY, GHZ_STATE
from hpcqc.job.schema.target import TargetTable
from hpcqc.model.device.device import Device
from hpcqc.model.operators.gates import Sizes, ghz_state
from hpcqc.model.operators.system import Subspace, System
from hpcqc.problem.target import Target
from hpcqc.problem.targets.fixed_phase import FixedPhase
from hpcqc.problem.targets.free_phases import FreePhases
from hpcqc.problem.targets.function import FunctionTarget
from hpcqc.problem.targets.gate import Gate
from hpcqc.problem.targets.observable import Observable
from hpcqc.problem.targets.perfect_entangler import PerfectEntangler
from hpcqc.problem.targets.reset import Reset
from hpcqc.problem.targets.transfers import Transfers
from hpcqc.problem.targets.user_function import UserFunction
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import require_memory
from hpcqc.runtime.units import ComplexArray, MaskArray


class _StatePairs(NamedTuple):
    initial: ComplexArray  # (N, K)
    final: ComplexArray  # (N, K)
    is_unitary: bool  # whether a unitary takes the one to the other


class _FunctionInput(dict[str, Any]):
    """The arrays that a result stores of a function. In memory they carry the function to the job's copies."""

    def __init__(self, function: UserFunction) -> None:
        super().__init__(fingerprint=function.fingerprint)
        self.function = function


def build_target(settings: Settings, system: System, device: Device | None, is_open: bool, reader: Reader) -> Target:
    """The job's target. `is_open` says whether the system has decoherence."""
    table = settings.target
    sizes = _essential_sizes(settings, system, device)
    _require_qudits(sizes, device, reader)
    if table.initial_states is None and table.initial_state in (None, ANY):
        _require_room_for_every_state(system)
    if table.frame == "lab" and device is None:
        raise InputError('target.frame: custom matrices have no rotation to undo. Remove frame = "lab".')
    if table.function is not None:
        _refuse_beside_function(settings, is_open)
        return _function(table, system, device, sizes, reader)
    if table.observable is not None:
        return _observable(table, system.subspace, sizes, reader)
    if table.gate == "perfect_entangler":
        return _perfect_entangler(table, system)
    pairs = _state_pairs(table, system.subspace, sizes, reader)
    if not (pairs.is_unitary or is_open):
        raise _beyond_a_unitary(table)
    return _with_phases(table, pairs, system, sizes, is_open)


def basis_name(table: TargetTable, device: Device | None) -> str:
    """The basis that the target is stated in: "bare" or "dressed"."""
    return table.basis or ("dressed" if device and device.exchange else "bare")


def _require_room_for_every_state(system: System) -> None:
    count = len(system.essential)
    needed = 80 * system.levels * count  # bytes, for five copies of the states
    if needed > 1e8:
        require_memory(needed, f"a target on {count} states", "Use fewer essential levels.")


def _state_pairs(table: TargetTable, essential: Subspace, sizes: Sizes, reader: Reader) -> _StatePairs:
    """The initial and the final states of a reset, of given pairs, or of a gate."""
    if table.initial_state == ANY:
        count = essential.shape[1]
        final = _state("target.final_state", table.final_state, essential, sizes, reader)
        return _StatePairs(essential.units(), np.tile(final, count), is_unitary=count == 1)
    if table.initial_states is not None:
        initial = build_states("target.initial_states", table.initial_states, essential, reader)
        final = build_states("target.final_states", table.final_states, essential, reader)
        if initial.shape != final.shape:
            raise InputError(
                f"target.final_states: has {final.shape[1]} states, and initial_states {initial.shape[1]}. Give pairs."
            )
        if table.phase == "each":
            return _with_a_phase_each(initial, final)
        return _with_one_phase(initial, final, reader)
    if table.initial_state is not None:
        initial = _state("target.initial_state", table.initial_state, essential, sizes, reader)
        final = _state("target.final_state", table.final_state, essential, sizes, reader)
        return _StatePairs(initial, final, is_unitary=True)
    return _StatePairs(essential.units(), essential.states(build_gate(table, sizes, reader)), is_unitary=True)


def _beyond_a_unitary(table: TargetTable) -> InputError:
    if table.phase == "each" and table.initial_states is not None:
        return InputError('target.phase: without decoherence, "each" needs orthogonal states on both sides. Remove it.')
    key = "initial_state" if table.initial_state == ANY else "final_states"
    return InputError(
        f"target.{key}: this changes the states' overlaps, which only decoherence can. "
        "Give system.t1_us or collapse operators, or other states."
    )


def _with_phases(table: TargetTable, pairs: _StatePairs, system: System, sizes: Sizes, is_open: bool) -> Target:
    """The target for these pairs that leaves free the phases which the job does."""
    initial, final, is_unitary = pairs
    if table.free_phases and final[system.is_guard].any():
        raise InputError("target.free_phases: the final state reaches guard levels. Make those levels essential.")
    if table.free_phases and table.phase not in (None, "global"):
        raise InputError(f'target.phase: "{table.phase}" does not go with free_phases. Remove one.')
    if table.phase == "fixed":
        if is_open:
            raise InputError('target.phase: under decoherence there is no global phase to fix. Remove "fixed".')
        return FixedPhase(initial, final)
    if is_unitary and (table.phase != "each" or initial.shape[1] == 1):
        return FreePhases(initial, final, system.essential, sizes) if table.free_phases else Gate(initial, final)
    if table.free_phases:
        raise InputError("target.free_phases: does not go with the full Lindblad equation in the search. Remove it.")
    if (final == final[:, :1]).all() and _is_orthonormal(initial):
        return Reset(initial, final)
    return Transfers(initial, final)


def _perfect_entangler(table: TargetTable, system: System) -> PerfectEntangler:
    if len(system.essential) != 4 or table.free_phases or table.phase not in (None, "global"):
        raise InputError(
            'target.gate: "perfect_entangler" needs 4 essential states, and leaves every phase free already. '
            "Check system.essential, and remove any free_phases or phase."
        )
    cnot = system.subspace.units([0, 1, 3, 2])
    return PerfectEntangler(system.subspace.units(), cnot, system.essential)


def _observable(table: TargetTable, essential: Subspace, sizes: Sizes, reader: Reader) -> Observable:
    if table.free_phases or table.initial_state == ANY:
        key = "free_phases" if table.free_phases else 'initial_state = "any"'
        raise InputError(f"target.observable: does not go with {key}. Remove one.")
    initial = _state("target.initial_state", table.initial_state, essential, sizes, reader)
    lengths = essential.shape
    with reader.content(
        "target.observable", lambda path: read_square(path, *lengths), lambda x: as_square(x, *lengths)
    ) as operator:
        basis = essential.units() if len(operator) < essential.levels else np.eye(len(operator), dtype=complex)
        return Observable.of(initial, operator, basis)


def _refuse_beside_function(settings: Settings, is_open: bool) -> None:
    if is_open:
        raise InputError(
            "target.function: takes state vectors, and under decoherence there are none. "
            "Remove the lifetimes or the collapse operators, or give a gate, states or an observable."
        )
    if settings.noise:
        raise InputError(
            "target.function: does not go with [[noise]], whose cost is known only for a gate's infidelity. "
            "Remove the noise, or give slow noise as a range in [robust]."
        )
    if settings.optimizer.newton:
        raise InputError(
            "target.function: does not go with optimizer.newton, since Newton steps need the perfect final states. "
            "Remove that key."
        )
    if settings.target.free_phases or settings.target.initial_state == ANY:
        key = "free_phases" if settings.target.free_phases else 'initial_state = "any"'
        raise InputError(f"target.function: does not go with {key}. Remove that: the function decides what counts.")


def _function(
    table: TargetTable, system: System, device: Device | None, sizes: Sizes, reader: Reader
) -> FunctionTarget:
    essential = system.subspace
    if table.initial_states is not None:
        initial = build_states("target.initial_states", table.initial_states, essential, reader)
    elif table.initial_state is not None:
        initial = _state("target.initial_state", table.initial_state, essential, sizes, reader)
    else:
        initial = essential.units()

    shown_sizes = _function_levels(table, device)
    places = np.arange(system.levels)
    if device is not None:
        places = places.reshape(device.sizes)[tuple(map(slice, shown_sizes))].ravel()
    is_shown = np.ones(len(places), bool)
    if basis_name(table, device) == "dressed":  # Guard levels often have no dressed state that is clearly theirs.
        is_shown = ~system.is_guard[places]
    function = _given_function(is_shown, initial.shape[1], reader)
    return FunctionTarget(initial, np.zeros_like(initial), function, places[is_shown], shown_sizes)


def _function_levels(table: TargetTable, device: Device | None) -> Sizes:
    """How many levels of each qudit the function sees. By default it sees all that the job gives."""
    key = "target.function_levels"
    if device is None:
        if table.function_levels:
            raise InputError(f"{key}: custom matrices have no qudits, and the function sees every level. Remove it.")
        return ()
    counts = for_each(key, table.function_levels or device.sizes, len(device.qudits), "qudits")
    for count, qudit in zip(counts, device.qudits, strict=True):
        if not qudit.essential <= count <= qudit.levels:
            raise InputError(
                f"{key}: {count} does not suit a qudit with {qudit.essential} essential levels of {qudit.levels}. "
                "Give a number between those, or raise system.guard."
            )
    return tuple(counts)


def _given_function(is_shown: MaskArray, columns: int, reader: Reader) -> UserFunction:
    """The job's function, checked. For a job from a file, it is a placeholder that has only the fingerprint."""
    key = "target.function"
    source = reader.sources[key]
    if isinstance(source, Stored):
        stored = source.content
        source = stored.function.function if isinstance(stored, _FunctionInput) else None
        if source is None:
            reader.read[key] = Stored(stored)
            return UserFunction(None, is_shown, columns, stored["fingerprint"])
    function = UserFunction.checked(source, is_shown, columns)
    reader.read[key] = Stored(_FunctionInput(function))
    return function


def _is_orthonormal(columns: ComplexArray, tolerance: float = EXACT) -> bool:
    return bool(np.abs(columns.conj().T @ columns - np.eye(columns.shape[1])).max() <= tolerance)


def _essential_sizes(settings: Settings, system: System, device: Device | None) -> Sizes:
    """Each qudit's number of essential levels. Custom matrices are one qudit, unless the job says otherwise."""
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
    """Refuse a Qobj on other qudits than the job's. A gate may act on only some, and is checked where it is read."""
    if device:
        levels = [qudit.levels for qudit in device.qudits]
    else:
        levels = max(qudit_sizes(reader.sources["system.matrices"]), key=len, default=[])
    for key, source in reader.sources.items():
        if not key.endswith(".file") or (key == "target.file" and not device):
            with located(key):
                require_qudits(source, sizes, levels)


def _state(key: str, value: Any, essential: Subspace, sizes: Sizes, reader: Reader) -> ComplexArray:
    """One state (N, 1), from an essential state's number, a name, or amplitudes on the essential levels or on all."""
    lengths = essential.shape
    size = lengths[1]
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
    """Unit states (N, K), from columns of amplitudes on the essential levels or on all."""
    norms = np.linalg.norm(states, axis=0)
    if not norms.all():
        raise InputError(f"{key}: every amplitude is zero. Give a state.")
    farthest = norms[np.abs(norms - 1).argmax()]
    if abs(farthest - 1) > EXACT:
        reader.notes.append(f"{key}: the state had the norm {farthest:.6g}, and was normalised")
    if len(states) != essential.levels:
        states = essential.states(states)
    return np.asarray(states / norms)


def build_states(key: str, value: Any, essential: Subspace, reader: Reader) -> ComplexArray:
    """Several states (N, K), from essential states' numbers or from columns of amplitudes."""
    lengths = essential.shape
    size = lengths[1]
    if key in reader.sources:
        with reader.content(key, lambda path: read_kets(path, lengths), lambda x: as_columns(x, lengths)) as given:
            return _normalised(key, as_columns(list(given.T), lengths), essential, reader)
    if not (isinstance(value, list) and value and all(type(item) is int and 0 <= item < size for item in value)):
        raise InputError(
            f"{key}: {value!r} are no states. List numbers from 0 to {size - 1}, or give an array or a file."
        )
    return essential.units(value)


def _with_a_phase_each(initial: ComplexArray, final: ComplexArray) -> _StatePairs:
    """Pairs that count up to a phase each. Only orthogonal ones are sure to be joined by a unitary."""
    if not (_is_orthonormal(initial, ROUNDED) and _is_orthonormal(final, ROUNDED)):
        return _StatePairs(initial, final, is_unitary=False)
    return _StatePairs(nearest_orthonormal(initial), nearest_orthonormal(final), is_unitary=True)


def _with_one_phase(initial: ComplexArray, final: ComplexArray, reader: Reader) -> _StatePairs:
    """Pairs that share a phase. If a unitary joins them, they are replaced by orthonormal ones with the same span."""
    overlaps = initial.conj().T @ initial
    if np.abs(overlaps - final.conj().T @ final).max() > ROUNDED:
        return _StatePairs(initial, final, is_unitary=False)
    if _is_orthonormal(initial) and _is_orthonormal(final):
        return _StatePairs(initial, final, is_unitary=True)
    reader.notes.append("target.initial_states: the pairs were replaced by orthonormal ones that mean the same")
    rank = int(np.count_nonzero(np.linalg.eigvalsh(overlaps) > ROUNDED))
    spanning = np.linalg.eigh(overlaps)[1][:, -rank:] if rank < len(overlaps) else np.eye(rank)
    return _StatePairs(nearest_orthonormal(initial @ spanning), nearest_orthonormal(final @ spanning), is_unitary=True)
