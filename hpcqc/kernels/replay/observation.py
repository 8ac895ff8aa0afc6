"""What the replay observes of its states: populations at the samples, and the peaks of the guard population."""

import cmath
from typing import NamedTuple

from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Lanes, Records, filled, larger, load, rotate, store
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_TINY = 1e-100  # stands for zero in a divisor, since lanes cannot branch


class Watched(NamedTuple):
    """The entries of a projector whose population counts with the guard levels', and the rates at which they turn."""

    rows: IndexArray
    columns: IndexArray
    values: ComplexArray
    gaps: RealArray


class ReplayArrays(NamedTuple):
    """The states, with their columns in blocks of lanes, and what is observed of them.

    Sample i is taken after step min(i·stride, last).
    """

    states: Records  # (blocks, N) real, imaginary
    stages: Records  # (3, N) real, imaginary
    guard_levels: IndexArray
    watched: Watched
    stride: int
    amplitudes: Records  # (samples or 0, blocks, N) real, imaginary
    populations: Records  # (samples, blocks, N)
    guard_peaks: Records  # (samples, blocks) the largest total guard population since the previous sample
    recent_guard: Records  # (blocks,) before, last: that total after the last two steps
    kept_levels: IndexArray  # (L,)
    kept: Records  # (steps or 0, L, blocks) real, imaginary: those levels' amplitudes after each step


@inlined
def copy_level(source: Records, out: Records) -> None:
    store(out.real, load(source.real))
    store(out.imaginary, load(source.imaginary))


@inlined
def _population(level: Records) -> Lanes:
    return load(level.real) * load(level.real) + load(level.imaginary) * load(level.imaginary)


@inlined
def guard_population(arrays: ReplayArrays, phi: Records, time: float) -> Lanes:
    """Return the total population of the guard levels and of the watched projector, for one block of states."""
    watched = arrays.watched
    total = filled(phi[0].real, 0.0)
    for level in arrays.guard_levels:
        total += _population(phi[level])
    for entry in range(len(watched.gaps)):
        value = watched.values[entry] * cmath.exp(1j * watched.gaps[entry] * time)
        bra, ket = phi[watched.rows[entry]], phi[watched.columns[entry]]
        real, imaginary = rotate(load(ket.real), load(ket.imaginary), value.real, value.imag)
        total += load(bra.real) * real + load(bra.imaginary) * imaginary
    return total


@inlined
def _vertex(left: Lanes, middle: Lanes, right: Lanes) -> Lanes:
    """Return the top of the parabola through three values where the middle one is the largest, and elsewhere zero."""
    bend = larger(2.0 * middle - left - right, _TINY)
    rise = larger(middle - larger(left, right), 0.0)
    return (middle + (right - left) * (right - left) / (8.0 * bend)) * (rise / (rise + _TINY))


@inlined
def begin_guard(arrays: ReplayArrays, block: int, population: Lanes) -> None:
    """Note the guard population before the first step."""
    store(arrays.guard_peaks[0, block], population)
    store(arrays.recent_guard[block].before, population)
    store(arrays.recent_guard[block].last, population)


@inlined
def note_guard(arrays: ReplayArrays, sample: int, block: int, population: Lanes) -> None:
    """Raise a sample's peak to the guard population after a step, or to a maximum between the last three steps."""
    peak = arrays.guard_peaks[sample, block]
    recent = arrays.recent_guard[block]
    between = _vertex(load(recent.before), load(recent.last), population)
    store(peak, larger(load(peak), larger(population, between)))
    store(recent.before, load(recent.last))
    store(recent.last, population)


@kernel
def note_guards(arrays: ReplayArrays, populations: Records, steps_done: int) -> None:
    """Note the guard populations (steps + 1, blocks) of a chunk that begins after this many steps."""
    for block in range(len(arrays.states)):
        if steps_done == 0:
            begin_guard(arrays, block, load(populations[0, block]))
        for n in range(len(populations) - 1):
            note_guard(arrays, (steps_done + n) // arrays.stride + 1, block, load(populations[n + 1, block]))


@inlined
def note_sample(arrays: ReplayArrays, step: int, is_last: bool, block: int) -> None:
    """Keep the populations, and the amplitudes if they are wanted, where this step ends at a sample."""
    if is_last or (step + 1) % arrays.stride == 0:
        phi = arrays.states[block]
        sample = step // arrays.stride + 1
        for level in range(len(phi)):
            store(arrays.populations[sample, block, level], _population(phi[level]))
            if len(arrays.amplitudes):
                copy_level(phi[level], arrays.amplitudes[sample, block, level])
