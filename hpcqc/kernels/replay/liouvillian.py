"""Builds the sparse matrix of Lindblad's equation that the replay reads, for one rank's submatrices of ρ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.submatrices import Submatrices
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import Pattern, System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray


class Liouvillian(NamedTuple):
    """The map from ρ to the upper triangle of ρ', in compressed rows whose entries refer to few distinct values.

    ρ is stored as the part's places, and after them the entries that the halo brings. The dissipator has k distinct
    matrix elements, and H has n.
    """

    interior: int  # This many rows come first, and need nothing from the halo.
    starts: NDArray[np.uint32]  # (rows + 1,)
    places: NDArray[np.uint32]  # (rows, 2) of each row's entry in ρ, and of its mirror image
    columns: NDArray[np.uint32]
    element_ids: NDArray[np.uint32]  # into a row of `values`
    dissipator: ComplexArray  # (k,) its elements at t = 0
    gaps: RealArray  # (k,) the rates at which they turn
    phases: ComplexArray  # (2, k) e^{i·gap·t} now, and its factor for half a step
    values: ComplexArray  # (3, k + 4n) at a step's start, middle and end: those k, then −iH, −iH̄, iH, iH̄ of each n


def make_liouvillian(
    problem: Problem, decoherence: Decoherence, submatrices: Submatrices
) -> tuple[Liouvillian, IndexArray]:
    """Return the table, and the global places of the entries that its halo has to bring."""
    system = problem.system
    span = submatrices.span
    (rows, columns, element_ids), dissipator, gaps = _all_terms(system, decoherence, submatrices)

    is_remote = columns // span != submatrices.part
    halo_places, halo_ids = np.unique(columns[is_remote], return_inverse=True)
    columns %= span
    columns[is_remote] = span + halo_ids

    places = np.vstack([_upper_places(submatrices, a, b) for a, b in submatrices.upper])
    needs_halo = np.isin(places[:, 0], rows[is_remote])
    places = places[np.lexsort((places[:, 0], needs_halo))]
    row_at = np.zeros(span, np.intp)
    row_at[places[:, 0]] = np.arange(len(places))
    rows = row_at[rows]
    order = np.argsort(rows, kind="stable")
    liouvillian = Liouvillian(
        interior=int((~needs_halo).sum()),
        starts=np.append(0, np.bincount(rows, minlength=len(places)).cumsum()).astype(np.uint32),
        places=places.astype(np.uint32),
        columns=columns.astype(np.uint32)[order],
        element_ids=element_ids.astype(np.uint32)[order],
        dissipator=dissipator,
        gaps=gaps,
        phases=np.zeros((2, len(dissipator)), complex),
        values=np.zeros((3, len(dissipator) + 4 * len(system.elements.gaps)), complex),
    )
    return liouvillian, halo_places


def _all_terms(
    system: System, decoherence: Decoherence, submatrices: Submatrices
) -> tuple[Triplets, ComplexArray, RealArray]:
    """Return the terms as (local place, global place, element id), and the dissipator's elements with their gaps.

    The lists that are joined here are the replay's peak of memory, and are freed on return.
    """
    by_submatrix = (_dissipator_terms(system, decoherence, submatrices, a, b) for a, b in submatrices.upper)
    jump_lists, gap_lists = zip(*by_submatrix, strict=True)
    jumps = Triplets.joined(jump_lists)
    dissipator, gaps, element_ids = _distinct_elements(jumps.values, np.concatenate(gap_lists))
    del jump_lists, gap_lists

    pattern = system.pattern(by_element=True)
    terms = [jumps._replace(values=element_ids)]
    for a, b in submatrices.upper:
        terms += _commutator_terms(pattern, submatrices, a, b, first_id=len(dissipator))
    # Triplets.joined would turn the ids into floats.
    return Triplets(*map(np.concatenate, zip(*terms, strict=True))), dissipator, gaps


def _is_upper(submatrices: Submatrices, i: IndexArray, j: IndexArray) -> MaskArray:
    """Say which entries lie in the upper triangle, of those in submatrices on the diagonal or above it."""
    is_above = submatrices.band_of[i] < submatrices.band_of[j]
    return np.asarray(is_above | (submatrices.index_in_band[i] <= submatrices.index_in_band[j]))


def _upper_places(submatrices: Submatrices, a: int, b: int) -> IndexArray:
    """Return the local places (entries, 2) of the upper triangle within submatrix (a, b), and of its mirror image."""
    i, j = np.meshgrid(submatrices.bands[a], submatrices.bands[b], indexing="ij")
    places = np.stack([submatrices.local_place(i, j), submatrices.local_place(j, i)], axis=-1)
    return np.asarray(places[_is_upper(submatrices, i, j)])


def _dissipator_terms(
    system: System, decoherence: Decoherence, submatrices: Submatrices, a: int, b: int
) -> tuple[Triplets, RealArray]:
    """Return the dissipator's terms in submatrix (a, b), and the rates at which they turn."""
    terms = decoherence.dissipator(submatrices.bands[a], submatrices.bands[b])
    i, j, k, m, values = terms.where(_is_upper(submatrices, terms.i, terms.j))
    energies = system.energies
    gaps = energies[i] - energies[k] - energies[j] + energies[m]
    return Triplets(submatrices.local_place(i, j), submatrices.place(k, m), values), gaps


def _distinct_elements(values: ComplexArray, gaps: RealArray) -> tuple[ComplexArray, RealArray, IndexArray]:
    """Return the values and the gaps of the distinct pairs (value, gap), and the index of each pair among them."""
    values, value_ids = np.unique(values, return_inverse=True)
    gaps, gap_ids = np.unique(gaps, return_inverse=True)
    pairs, element_ids = np.unique(value_ids * len(gaps) + gap_ids, return_inverse=True)
    return values[pairs // len(gaps)].astype(complex), gaps[pairs % len(gaps)], element_ids


def _commutator_terms(pattern: Pattern, submatrices: Submatrices, a: int, b: int, first_id: int) -> list[Triplets]:
    """Return the terms of −iHρ and of iρH in submatrix (a, b), with element ids for values."""
    rows = np.repeat(np.arange(len(pattern.starts) - 1), np.diff(pattern.starts))
    columns = pattern.columns.astype(np.intp)
    is_below_diagonal = pattern.signs < 0
    element_ids = first_id + 4 * pattern.entries.astype(np.intp) + is_below_diagonal

    def terms(i: IndexArray, j: IndexArray, k: IndexArray, m: IndexArray, ids: IndexArray) -> Triplets:
        """Each adds its element times ρ_km to ρ'_ij. The arguments are broadcast against each other."""
        kept = _is_upper(submatrices, i, j)
        i, j, k, m, ids = (np.broadcast_to(array, kept.shape)[kept] for array in (i, j, k, m, ids))
        return Triplets(submatrices.local_place(i, j), submatrices.place(k, m), ids)

    left = submatrices.band_of[rows] == a
    right = submatrices.band_of[columns] == b
    band_rows, band_columns = submatrices.bands[a][:, None], submatrices.bands[b][:, None]
    return [
        terms(rows[left], band_columns, columns[left], band_columns, element_ids[left]),
        terms(band_rows, columns[right], band_rows, rows[right], element_ids[right] + 2),
    ]
