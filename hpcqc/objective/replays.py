"""A pulse's true figures: ever finer passes, extrapolated until they agree, split over ranks by columns or by time."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcqc.cluster.ranks import Ranks, part
from hpcqc.model.footprint import population_samples, require_rank_memory
from hpcqc.model.grid import interaction_rate
from hpcqc.model.peak import Height, larger_part, peak_amplitudes
from hpcqc.model.phases import Phases
from hpcqc.model.problem import Problem, aims
from hpcqc.model.pulse import Pulse
from hpcqc.objective.densities import infidelities, play_densities
from hpcqc.objective.layout import replay_windows
from hpcqc.objective.warm_up import ensure_kernels
from hpcqc.replay.master_equation import make_liouvillian
from hpcqc.replay.playback import Playback, Player
from hpcqc.replay.signals import ReceivedSignal, Signal, SplineSignal
from hpcqc.units import ComplexArray, RealArray

_PARTS_PER_PERIOD = 2
_INFIDELITY_ERROR = 2e-9
_STATE_ERROR = 1e-5  # so that two grids cannot agree in the infidelity by chance
_GUARD_CHANGE, _NEGLIGIBLE_GUARD = 0.005, 1e-9
_MOST_UNSTABLE = 8  # passes; by then the steps are some twenty times as fine as the pulse calls for


def largest_of(*figures: float | None) -> float:
    """Of those that there are. It is NaN if any is, where `max` would hide that."""
    return float(np.max([0.0, *(figure for figure in figures if figure is not None)]))


@dataclass(frozen=True, eq=False)
class Replay:
    """The figures are the same on every rank. The playback holds only this rank's columns."""

    infidelity: float
    guard_population: float
    amplitudes: RealArray  # (C,) the peak of |p| and |q|
    misfit: ComplexArray  # (N, E) the targets, at the phases that suit the final states best, less those states
    phases: Phases | None  # if they are free
    columns: slice
    playback: Playback
    coherent: "Replay | None" = None  # of an open system: the closed one's, whose phases these are
    worst_state: float | None = None  # where the states merge: the largest infidelity of any

    @property
    def largest(self) -> float:
        """What has to be within the goal."""
        return largest_of(self.infidelity, self.worst_state)


def replay(
    problem: Problem,
    coefficients: RealArray,
    ranks: Ranks,
    signal: Signal | None = None,
    amplitudes: RealArray | None = None,
) -> Replay:
    """Score the pulse, or a signal made from it, on the nominal device. Its amplitudes are dear to find again."""
    reception = problem.reception(coefficients)
    signal = signal or (ReceivedSignal(reception) if reception else SplineSignal(Pulse(problem.basis, coefficients)))
    peaks = split_peaks(problem, coefficients, ranks) if amplitudes is None else amplitudes
    if problem.decoherence is None:
        return _closed(problem, signal, peaks, ranks)
    with ranks.together():
        require_rank_memory(problem, ranks.size)
        liouvillian = make_liouvillian(problem.system, problem.decoherence)
    ensure_kernels("the Lindblad replay", ranks)
    coherent = _closed(problem.closed, signal, peaks, ranks)
    fixed = problem.with_phases(coherent.phases)

    def scored(playback: Playback) -> Replay:
        infidelity, worst = infidelities(problem, playback.overlaps)
        misfit = np.full(
            (1, problem.columns), math.sqrt(largest_of(worst, infidelity)), complex
        )  # for a search of the box
        figures = infidelity, _guard_population(playback, ranks), peaks, misfit, coherent.phases
        return Replay(*figures, coherent.columns, playback, coherent, worst)

    return _converged(
        problem, signal, peaks, ranks, lambda player: play_densities(player, fixed, liouvillian, ranks), scored
    )


def _closed(problem: Problem, signal: Signal, peaks: RealArray, ranks: Ranks) -> Replay:
    columns, windows = ranks.share(problem.columns), ranks.on_root(lambda: replay_windows(problem, ranks.size))

    def play(player: Player) -> Playback:
        if windows > 1:
            return _in_windows(player, problem, windows, ranks)
        with ranks.together():
            own = player.play(problem.initial[:, columns], slice(0, player.intervals))
        return player.playback(own.states(), own.populations(), own.guard_peaks())

    def scored(playback: Playback) -> Replay:
        final = np.zeros_like(problem.target)
        final[:, columns] = playback.final.T
        final = ranks.sum(final)
        final *= math.sqrt(problem.columns) / np.linalg.norm(final)  # which cancels the method's slight damping
        (target,), phases = aims([problem], final[None])
        overlaps = (target.conj() * final).sum(axis=0)
        fidelity = abs(overlaps.mean()) ** 2 if problem.readout.is_coherent else np.square(np.abs(overlaps)).mean()
        misfit = np.exp(1j * np.angle(overlaps.mean())) * target - final
        figures = largest_of(1 - fidelity), _guard_population(playback, ranks), peaks, misfit, phases
        return Replay(*figures, columns, playback)

    return _converged(problem, signal, peaks, ranks, play, scored)


def _guard_population(playback: Playback, ranks: Ranks) -> float:
    return float(ranks.max(np.array([playback.guard_peaks.max(initial=0)]))[0])


def _converged(
    problem: Problem,
    signal: Signal,
    peaks: RealArray,
    ranks: Ranks,
    play: Callable[[Player], Playback],
    scored: Callable[[Playback], Replay],
) -> Replay:
    """The latest passes together cancel the error of fourth order, and the last two such results estimate the rest.

    The method's damping is of the fifth. States are rid of it by their norm, and density matrices by one more pass.
    """
    orders = (4, 5) if problem.decoherence else (4,)
    periods = problem.basis.duration * interaction_rate(problem, peaks) / (2 * math.pi)
    parts = ranks.broadcast(
        math.ceil(max(_PARTS_PER_PERIOD * periods, population_samples(problem) / 2) / signal.pieces)
    )

    def played(steps_per_part: int) -> tuple[int, Playback]:
        with ranks.together():
            player = Player(problem, signal, parts, steps_per_part)
        return steps_per_part, play(player)

    passes = map(played, (factor << power for power in itertools.count() for factor in (2, 3)))
    latest = deque(itertools.islice(passes, len(orders)), len(orders) + 1)
    results = (scored(_extrapolated(latest, orders)) for _ in map(latest.append, passes))
    gain = math.sqrt(2) ** (orders[-1] + 1) - 1  # Two passes on, the steps have doubled.
    with np.errstate(all="ignore"):  # The first passes may overflow, as where a filter rings far above the samples.
        for count, (old, last) in enumerate(itertools.pairwise(results)):
            is_hopeless = count >= _MOST_UNSTABLE and ranks.any(not math.isfinite(last.largest))
            if is_hopeless or _has_converged(old, last, gain, ranks):
                break
    # Decisions hang on these, and another kind of processor may round them otherwise.
    infidelity, phases, worst_state = ranks.broadcast((last.infidelity, last.phases, last.worst_state))
    return replace(last, infidelity=infidelity, phases=phases, worst_state=worst_state)


def _in_windows(player: Player, problem: Problem, windows: int, ranks: Ranks) -> Playback:
    """Each rank finds its window's propagator, and then plays the states that those before it deliver."""
    (levels, count), columns = problem.initial.shape, ranks.share(problem.columns)
    intervals = part(player.intervals, ranks.rank, windows) if ranks.rank < windows else slice(0, 0)
    propagators = np.zeros((windows, levels, levels), complex)
    propagators[ranks.rank : ranks.rank + 1] = player.play(np.eye(levels, dtype=np.complex128), intervals).states()
    states = list(itertools.accumulate(ranks.sum(propagators), lambda x, turn: turn @ x, initial=problem.initial))
    own, is_first = player.play(states[min(ranks.rank, windows)], intervals), ranks.is_root
    # A window's first sample is the last of the one before.
    traces = np.concatenate([own.populations(), own.guard_peaks()[..., None]], axis=2)[:, 0 if is_first else 1 :]
    whole = np.concatenate(
        ranks.exchange([traces[part(count, rank, ranks.size)] for rank in range(ranks.size)]), axis=1
    )
    return player.playback(states[-1][:, columns], whole[..., :-1], whole[..., -1])


def split_peaks(problem: Problem, coefficients: RealArray, ranks: Ranks, height: Height = larger_part) -> RealArray:
    """Collective. (C,) the bound on the pulse's height; with an instrument, its samples'."""
    if reception := problem.reception(coefficients):
        return np.array([height(control, samples).max() for control, samples in enumerate(reception.samples)])
    return ranks.max(peak_amplitudes(Pulse(problem.basis, coefficients), ranks.share(problem.basis.intervals), height))


def _extrapolated(passes: Sequence[tuple[int, Playback]], orders: tuple[int, ...]) -> Playback:
    counts, playbacks = zip(*passes, strict=True)
    shares = np.linalg.inv((counts[-1] / np.array(counts)) ** np.c_[[0, *orders]])[:, 0]
    final, populations, overlaps = (
        np.tensordot(shares, [getattr(one, name) for one in playbacks], 1)
        for name in ("final", "populations", "overlaps")
    )
    return passes[-1][1]._replace(final=final, populations=np.maximum(populations, 0), overlaps=overlaps)


def _has_converged(old: Replay, new: Replay, gain: float, ranks: Ranks) -> bool:
    moved = ranks.sum(np.array([np.linalg.norm(new.playback.final - old.playback.final) ** 2]))[0] / new.misfit.shape[1]
    allowed = np.clip(1e-3 * new.infidelity, 1e-13, _INFIDELITY_ERROR)
    excess = largest_of(abs(new.infidelity - old.infidelity) / allowed, math.sqrt(moved) / _STATE_ERROR) / gain
    guard_change = abs(new.guard_population - old.guard_population)
    return not ranks.any(not (excess <= 1 and guard_change <= _GUARD_CHANGE * new.guard_population + _NEGLIGIBLE_GUARD))
