"""The table of Lindblad's equation that the replay reads, for one part's panels of ρ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.submatrices import Submatrices
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import Pattern, System, Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray


class Liouvillian(NamedTuple):
    """Compressed rows of the map from ρ to the upper triangle of ρ'. Its entries take few values.

    ρ is the part's places, and after them the entries that the halo brings.
    """

    inner: int  # so many rows come first, which need none of those
    starts: NDArray[np.uint32]  # (rows + 1,)
    places: NDArray[np.uint32]  # (rows, 2) of each entry in ρ, and of its mirror image
    columns: NDArray[np.uint32]
    element_ids: NDArray[np.uint32]  # into `values`
    sizes: ComplexArray  # (k,) of the dissipator's kinds
    gaps: RealArray  # (k,) the rates at which they turn
    phases: ComplexArray  # (2, k) e^{i·gap·t} now, and its factor for half a step
    values: ComplexArray  # (3, k + 4n) at the start, middle and end of the step: those; then ∓i times H_e and H̄_e


def make_liouvillian(problem: Problem, decoherence: Decoherence, panels: Submatrices) -> tuple[Liouvillian, IndexArray]:
    """And the places in other parts that its halo has to bring."""
    system, span, upper = problem.system, panels.span, [(a, b) for a, b in panels.own if a <= b]
    jumps, gaps = zip(*(_jumps(system, decoherence, panels, *panel) for panel in upper), strict=True)
    joined, pattern = Triplets.joined(jumps), system.pattern(by_element=True)
    sizes, gaps, kinds = _distinct_pairs(joined.values, np.concatenate(gaps))
    terms = [part for panel in upper for part in _commutator(pattern, panels, *panel, len(sizes))]
    rows, columns, kinds = map(np.concatenate, zip(joined._replace(values=kinds), *terms, strict=True))
    del jumps, joined, terms  # Their memory is the replay's peak.

    is_far = columns // span != panels.part
    wanted, among = np.unique(columns[is_far], return_inverse=True)
    columns %= span
    columns[is_far] = span + among
    places = np.vstack([_places(panels, *panel) for panel in upper])
    waits = np.isin(places[:, 0], rows[is_far])
    places, numbers = places[np.lexsort((places[:, 0], waits))], np.zeros(span, np.intp)
    numbers[places[:, 0]] = np.arange(len(places))
    order = np.argsort(rows := numbers[rows], kind="stable")
    return Liouvillian(
        inner=int((~waits).sum()),
        starts=np.append(0, np.bincount(rows, minlength=len(places)).cumsum()).astype(np.uint32),
        places=places.astype(np.uint32),
        columns=columns.astype(np.uint32)[order],
        element_ids=kinds.astype(np.uint32)[order],
        sizes=sizes,
        gaps=gaps,
        phases=np.zeros((2, len(sizes)), complex),
        values=np.zeros((3, len(sizes) + 4 * len(system.elements.gaps)), complex),
    ), wanted


def _is_upper(panels: Submatrices, i: IndexArray, j: IndexArray) -> NDArray[np.bool_]:
    """Of entries in the panels on the diagonal, or above it."""
    return np.asarray((panels.band_of[i] < panels.band_of[j]) | (panels.column_of[i] <= panels.column_of[j]))


def _places(panels: Submatrices, a: int, b: int) -> IndexArray:
    i, j = np.meshgrid(panels.bands[a], panels.bands[b], indexing="ij")
    return np.asarray(np.stack([panels.place(i, j), panels.place(j, i)], -1)[_is_upper(panels, i, j)] % panels.span)


def _jumps(system: System, decoherence: Decoherence, panels: Submatrices, a: int, b: int) -> tuple[Triplets, RealArray]:
    """From a place in any part to one in this panel, and the rates at which they turn."""
    whole, energies = decoherence.dissipator(panels.bands[a], panels.bands[b]), system.energies
    i, j, k, m, values = whole.where(_is_upper(panels, whole.i, whole.j))
    gaps = energies[i] - energies[k] - energies[j] + energies[m]
    return Triplets(panels.place(i, j) % panels.span, panels.place(k, m), values), gaps


def _distinct_pairs(sizes: ComplexArray, gaps: RealArray) -> tuple[ComplexArray, RealArray, IndexArray]:
    """And the number of each among them."""
    (sizes, first), (gaps, second) = np.unique(sizes, return_inverse=True), np.unique(gaps, return_inverse=True)
    pairs, kinds = np.unique(first * len(gaps) + second, return_inverse=True)
    return sizes[pairs // len(gaps)].astype(complex), gaps[pairs % len(gaps)], kinds


def _commutator(pattern: Pattern, panels: Submatrices, a: int, b: int, first_kind: int) -> list[Triplets]:
    """Likewise, with kinds for values. H_rs takes ρ_sc to −i[H, ρ]_rc, and ρ_cr to its entry (c, s)."""
    r, s = np.repeat(np.arange(len(pattern.starts) - 1), np.diff(pattern.starts)), pattern.columns.astype(np.intp)
    kinds = first_kind + 4 * pattern.entries.astype(np.intp) + (pattern.signs < 0)
    left, right, terms = panels.band_of[r] == a, panels.band_of[s] == b, []
    rows, columns = panels.bands[a][:, None], panels.bands[b][:, None]
    for side in (r[left], columns, s[left], columns, kinds[left]), (rows, s[right], rows, r[right], kinds[right] + 2):
        kept = _is_upper(panels, side[0], side[1])
        i, j, k, m, own = (np.broadcast_to(one, kept.shape)[kept] for one in side)
        terms.append(Triplets(panels.place(i, j) % panels.span, panels.place(k, m), own))
    return terms
