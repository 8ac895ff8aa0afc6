"""The Störmer-Verlet scheme and its discrete adjoint, for any structure of matrices.

With ψ = u − iv, interleave the paper's unknowns on a grid of half steps: x_2n = uⁿ, x_2n+1 = V^{n,1}, and at
the ends x_−1 = v⁰, x_2M+1 = v^M. With h/2 folded into K and S, and both zero beyond the ends, the whole scheme is

    (I − S_m+1) x_m+1 = (I + S_m−1) x_m−1 + A_m x_m,    A_m = (−1)^m (K_m−1 + K_m+1),    m = 0 … 2M,

and the guard term is J₂ = Σ_m w_m ⟨x_m, W x_m⟩ with w_m = 1/M, halved at m = 0 and 2M. Its multipliers, times
(−1)^m, obey the same recurrence backwards:

    (I + S_m) λ_m−1 = (I − S_m) λ_m+1 − A_m λ_m + g_m,    g_m = −(−1)^m ∂J/∂x_m.

Adding g/2 to λ_m+1 before the solve and to λ_m−1 after it is the same as adding g to the right-hand side. So
one operation, `advance`, steps the state forwards, re-creates it backwards, and steps the adjoint.
"""

from typing import Any, NamedTuple

from hpcqc.kernels.drive.waveform import STRIDE
from hpcqc.kernels.verlet.tile import Tile, contract, fill
from hpcqc.runtime.compiled.jit import implements, inlined, kernel
from hpcqc.runtime.compiled.lanes import Records, filled, load, store, total
from hpcqc.runtime.units import IndexArray, RealArray


class Guard(NamedTuple):
    """The nonzero part of the diagonal matrix W, which weighs the guard levels."""

    levels: IndexArray
    weights: RealArray


class Snapshots(NamedTuple):
    """Where `forward` is to leave (uⁿ, vⁿ) on its way. Between the ends, vⁿ is the mean of its two neighbours."""

    points: IndexArray  # (count + 1,) even half steps, ascending, and then −1
    states: Records  # (count, blocks, 2, N + 1) zeros
    guard_rows: Records  # (half steps of the span, or none; guard levels; blocks) for the weighted levels of x_m


class Step(NamedTuple):
    """Which matrices `advance` uses. `new`, `old` and `middle` are lanes of the current tile."""

    direction: float  # d: 1 forwards, −1 backwards
    new: int
    old: int
    middle: int
    diagonal: float  # how many times A holds the constant diagonal of K, with its sign


def prepare(matrices: Any, tile: Tile) -> None:
    """Do whatever all the solves of a tile share. Each structure of matrices implements this and the next two."""
    raise NotImplementedError


def advance(matrices: Any, tile: Tile, step: Step, new: Records, old: Records, middle: Records) -> None:
    """Solve (I − d·S_new) new = (I + d·S_old) old + d·A middle. `new` may be `old`."""
    raise NotImplementedError


def correlate(matrices: Any, tile: Tile, lane: int, x: Records, before: Records, now: Records, after: Records) -> None:
    """With z = before + after, add z_j·x_k − z_k·x_j to ds and now_j·x_k + now_k·x_j to da of entry (j, k)."""
    raise NotImplementedError


def add_forcing(cost: Any, adjoint: Records, x: Records, factor: float, m: int, block: int) -> None:
    """Add g_m/2, which for the guard term is factor·W·x. Each type of running cost implements this."""
    raise NotImplementedError


@inlined
def _end_factor(m: int, last: int) -> float:
    """The trapezoid rule's weight of half step m."""
    return 0.5 if m == 0 or m == last else 1.0


@inlined
def _parity(m: int) -> float:
    """(−1)^m."""
    return 1.0 - 2.0 * (m & 1)


@inlined
def add_guard_forcing(guard: Guard, adjoint: Records, x: Records, factor: float) -> None:
    for g in range(len(guard.levels)):
        j = guard.levels[g]
        store(adjoint[j], load(adjoint[j]) + (factor * guard.weights[g]) * load(x[j]))


@implements(add_forcing, Guard)
def _add_guard_alone(cost: Guard, adjoint: Records, x: Records, factor: float, m: int, block: int) -> None:
    add_guard_forcing(cost, adjoint, x, factor)


@inlined
def _share_before(m: int, last: int) -> float:
    """The weight of x_m−1 in the v of a snapshot at half step m. That of x_m+1 is the rest."""
    if m == 0:
        return 1.0
    if m == last:
        return 0.0
    return 0.5


@inlined
def _add_to_snapshot(snapshot: Records, x: Records, neighbour: Records, share: float) -> None:
    """Set the snapshot's u to x, and add a share of the neighbour to its v."""
    for j in range(len(x)):
        store(snapshot[0, j], load(x[j]))
        store(snapshot[1, j], load(snapshot[1, j]) + share * load(neighbour[j]))


@kernel
def forward(
    matrices: Any,
    tile: Tile,
    guard: Guard,
    coefficients: RealArray,
    states: Records,
    span: tuple[int, int],
    snapshots: Snapshots,
    tiles: tuple[int, int],
    so_far: tuple[float, int],
) -> tuple[float, int]:
    """Take states (blocks, 2, N + 1) through those half steps m of range(*span) that lie in range(*tiles).

    Returns M·J₂ and the count of the snapshots taken, both counted on from `so_far`.
    Slot m mod 2 holds x_m, so the whole span, range(2M + 1), leads from (u⁰, v⁰) to (u^M, v^M).
    """
    last = tile.waveform.last_point
    penalty, taken = so_far
    for index in range(tiles[0], tiles[1]):
        fill(tile, index, coefficients)
        prepare(matrices, tile)
        first = index * STRIDE
        taken_before_tile = taken
        for block in range(len(states)):
            population = filled(states[block, 0, 0], 0.0)
            taken = taken_before_tile
            for m in range(max(first, span[0]), min(first + STRIDE, span[1])):
                lane = m - first + 1
                end_factor = _end_factor(m, last)
                x = states[block, m & 1]
                neighbour = states[block, 1 - (m & 1)]
                for g in range(len(guard.levels)):
                    amplitude = load(x[guard.levels[g]])
                    population += (end_factor * guard.weights[g]) * amplitude * amplitude
                    if len(snapshots.guard_rows):
                        store(snapshots.guard_rows[m - span[0], g, block], amplitude)

                is_snapshot = m == snapshots.points[taken]
                share = _share_before(m, last)
                if is_snapshot:
                    _add_to_snapshot(snapshots.states[taken, block], x, neighbour, share)
                step = Step(1.0, lane + 1, lane - 1, lane, 2 * end_factor * _parity(m))
                advance(matrices, tile, step, neighbour, neighbour, x)
                if is_snapshot:
                    _add_to_snapshot(snapshots.states[taken, block], x, neighbour, 1 - share)
                    taken += 1
            penalty += total(population)
    return penalty, taken


@kernel
def backward(
    matrices: Any,
    tile: Tile,
    cost: Any,
    coefficients: RealArray,
    states: Records,
    adjoints: Records,
    gradient: RealArray,
    tiles: tuple[int, int],
) -> None:
    """Take the states back through range(*tiles, −1), and add the objective's gradient to (F, 2, splines).

    Slot m mod 3 of adjoints (blocks, 3, N + 1) holds λ_m. They start as λ_2M = ∂J₁/∂v^M and, as the first
    half of the last level's forcing, λ_2M+1 = −½ ∂J₁/∂u^M.
    """
    last = tile.waveform.last_point
    for index in range(tiles[0], tiles[1], -1):
        fill(tile, index, coefficients)
        prepare(matrices, tile)
        first = index * STRIDE
        for block in range(len(states)):
            for m in range(min(first + STRIDE - 1, last), first - 1, -1):
                lane = m - first + 1
                x = states[block, m & 1]
                neighbour = states[block, 1 - (m & 1)]
                slot = m % 3
                now = adjoints[block, slot]
                after = adjoints[block, slot + 1 if slot < 2 else 0]
                before = adjoints[block, slot - 1 if slot > 0 else 2]
                diagonal = 2 * _end_factor(m, last) * _parity(m)
                half_forcing = -diagonal / last

                if m > 0:
                    add_forcing(cost, after, x, half_forcing, m, block)
                    advance(matrices, tile, Step(-1.0, lane, lane, lane, diagonal), before, after, now)
                else:
                    # x_0 is given, so it has no equation and no multiplier.
                    for j in range(len(x)):
                        store(before[j], 0.0)
                advance(matrices, tile, Step(-1.0, lane - 1, lane + 1, lane, diagonal), neighbour, neighbour, x)
                correlate(matrices, tile, lane, x, before, now, after)
                if m < last:
                    add_forcing(cost, before, x, half_forcing, m, block)
                else:
                    for j in range(len(x)):
                        store(before[j], load(before[j]) + load(after[j]))
        contract(tile, index, gradient)
