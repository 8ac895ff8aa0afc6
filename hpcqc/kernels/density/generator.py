"""Builds the tables of Lindblad's generator, or of its adjoint, that `steps.py` reads for one rank's submatrices."""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.density.border import REMOTE_JUMP, Border
from hpcqc.kernels.density.commutator import CONTROL_TERM, Product
from hpcqc.kernels.density.steps import Blocks, Generator
from hpcqc.kernels.density.submatrices import WIDTH, Submatrices
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.compiled.halo import NO_HALO
from hpcqc.runtime.compiled.lanes import SIDE, Records, aligned_zeros, row_type
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray


class _Triangle(NamedTuple):
    """The blocks of the upper triangle that one rank computes, with all the generator's terms but the commutator."""

    places: IndexArray  # (blocks, 2) of each block, and of its mirror image
    diagonal: ComplexArray  # (blocks, SIDE, SIDE) D, which multiplies each entry by itself
    jumps: Triplets  # rows are local places, and columns are global places
    signs: IndexArray  # (jumps,) −1 where the column is the mirror image of the entry that is meant, and else 1


def make_generator(
    system: System, decoherence: Decoherence, submatrices: Submatrices, h: float, is_adjoint: bool
) -> tuple[Generator, IndexArray]:
    """Return the tables for steps of h ns, and the global numbers of the rows that their halo has to bring."""
    pitch = submatrices.partition.pitch
    entries, weights = _hamiltonian_entries(system, submatrices)
    triangle = _upper_triangle(system, decoherence, submatrices, is_adjoint)

    is_remote_entry = entries.columns // submatrices.partition.height != submatrices.part
    is_remote_jump = triangle.jumps.columns // submatrices.span != submatrices.part
    remote_entries = entries.where(is_remote_entry)
    remote_jumps = triangle.jumps.where(is_remote_jump)
    halo_rows = np.union1d(remote_entries.columns, remote_jumps.columns // pitch)

    weights = weights * (1j if is_adjoint else -1j)
    product = _product(entries.where(~is_remote_entry), remote_entries, halo_rows, weights, submatrices)

    needs_halo = np.isin(triangle.places // pitch // SIDE, remote_entries.rows // SIDE).any(axis=1)
    needs_halo |= np.isin(triangle.places[:, 0], _block_corners(remote_jumps.rows, pitch))
    half_step = np.exp(triangle.diagonal * h / 2)
    blocks = _blocks(triangle.places, half_step, triangle.jumps.where(~is_remote_jump), needs_halo, submatrices)

    border = Border(
        row_starts=(remote_entries.rows * pitch).astype(np.uint32),
        jumps=_remote_jump_records(remote_jumps, triangle.signs[is_remote_jump], triangle.places, halo_rows, pitch),
        halo=NO_HALO,
    )
    return Generator(product, blocks, border), halo_rows


def _block_corners(places: IndexArray, pitch: int) -> IndexArray:
    """Return the place of the first entry of the block that each place lies in."""
    return np.asarray(places - places // pitch % SIDE * pitch - places % SIDE)


def _hamiltonian_entries(system: System, submatrices: Submatrices) -> tuple[Triplets, ComplexArray]:
    """Return H as a map from global stored rows to local ones, whose values number its distinct matrix elements.

    The weights (elements, 2C + 1) of those come second. They multiply p + iq and p − iq of each control, and then 1.
    The last element is zero.
    """
    operators = []
    for control in range(system.controls):
        lowering = system.lowering(control)
        operators += [lowering, lowering.adjoint()]
    operators.append(Triplets(system.rows, system.columns, system.coupling).hermitian())
    operators = [operator.where(operator.values != 0) for operator in operators]

    rows, columns, values = Triplets.joined(operators)
    operator_ids = np.repeat(np.arange(len(operators)), [len(operator.rows) for operator in operators])
    positions, entry_ids = np.unique(rows * system.levels + columns, return_inverse=True)
    weights = np.zeros((len(positions), len(operators)), complex)
    np.add.at(weights, (entry_ids, operator_ids), values)
    weights, element_ids = np.unique(weights, axis=0, return_inverse=True)
    hamiltonian = Triplets(positions // system.levels, positions % system.levels, element_ids.ravel())

    by_submatrix = []
    for a, b in submatrices.local:
        in_band = hamiltonian.where(submatrices.band_of[hamiltonian.rows] == a)
        local_rows = submatrices.row(in_band.rows, b) % submatrices.partition.height
        by_submatrix.append(Triplets(local_rows, submatrices.row(in_band.columns, b), in_band.values))
    return Triplets.joined(by_submatrix), np.pad(weights, ((0, 1), (0, 0)))


def _product(
    local: Triplets, remote: Triplets, halo_rows: IndexArray, weights: ComplexArray, submatrices: Submatrices
) -> Product:
    """Compress the local entries of H by rows, and append the remote ones, which read the halo's inbox."""
    height = submatrices.partition.height
    # The kernel clears a row of M with its first entry, so an empty row gets one that is zero.
    empty_rows = np.setdiff1d(np.arange(submatrices.height), local.rows)
    zero_element = np.full(len(empty_rows), len(weights) - 1)
    local = Triplets.joined([local, Triplets(empty_rows, empty_rows + submatrices.part * height, zero_element)])
    order = np.argsort(local.rows, kind="stable")
    starts = np.searchsorted(local.rows[order], np.arange(submatrices.height + 1))
    source_rows = np.concatenate([local.columns[order] % height, 2 * np.searchsorted(halo_rows, remote.columns)])

    all_element_ids = np.concatenate([local.values[order], remote.values]).astype(np.intp)
    used, element_ids = np.unique(all_element_ids, return_inverse=True)
    weights = weights[used]
    driven, operator_ids = np.nonzero(weights[:, :-1])
    terms = np.zeros(len(driven), CONTROL_TERM)
    terms["weight"] = weights[driven, operator_ids]
    terms["sign"] = np.where(operator_ids % 2, -1, 1)
    terms["element"] = driven
    terms["control"] = operator_ids // 2
    return Product(
        starts=starts.astype(np.uint32),
        sources=(submatrices.partition.pitch * source_rows).astype(np.uint32),
        element_ids=element_ids.astype(np.uint32),
        constants=weights[:, -1].copy(),
        terms=terms,
        values=np.zeros(len(weights), complex),
        overlaps=aligned_zeros((len(weights),), row_type(WIDTH, "real", "imaginary")),
    )


def _upper_triangle(system: System, decoherence: Decoherence, submatrices: Submatrices, is_adjoint: bool) -> _Triangle:
    by_submatrix = [_submatrix_terms(system, decoherence, submatrices, a, b, is_adjoint) for a, b in submatrices.upper]
    places, diagonals, jumps, signs = zip(*by_submatrix, strict=True)
    return _Triangle(np.vstack(places), np.vstack(diagonals), Triplets.joined(jumps), np.concatenate(signs))


def _submatrix_terms(
    system: System, decoherence: Decoherence, submatrices: Submatrices, a: int, b: int, is_adjoint: bool
) -> _Triangle:
    """Return the share of the upper triangle that lies in submatrix (a, b)."""
    row_levels, column_levels = submatrices.bands[a], submatrices.bands[b]
    is_computed = np.ones((len(row_levels[::SIDE]), len(column_levels[::SIDE])), bool)
    if a == b:
        is_computed = np.triu(is_computed)
    block_rows, block_columns = np.nonzero(is_computed)
    # Blocks are visited two by two, since a cache line holds a row of two.
    order = np.lexsort((block_columns // 2, block_rows // 2))
    block_rows, block_columns = block_rows[order], block_columns[order]
    top, left = row_levels[SIDE * block_rows], column_levels[SIDE * block_columns]
    places = np.column_stack([submatrices.local_place(top, left), submatrices.local_place(left, top)])

    # Each term of the dissipator adds value·x_km to x'_ij.
    dissipator = decoherence.dissipator(row_levels, column_levels, is_adjoint)
    i, j, k, m, values = dissipator
    rows, columns = submatrices.index_in_band[i], submatrices.index_in_band[j]
    is_decay = (i == k) & (j == m)
    rates = system.energies * (1j if is_adjoint else -1j)
    diagonal = np.zeros(SIDE * np.array(is_computed.shape), complex)
    diagonal[: len(row_levels), : len(column_levels)] = np.subtract.outer(rates[row_levels], rates[column_levels])
    diagonal[rows[is_decay], columns[is_decay]] += values[is_decay]
    diagonal_blocks = diagonal.reshape(len(is_computed), SIDE, -1, SIDE)[block_rows, :, block_columns]

    i, j, k, m, values = dissipator.where(~is_decay & is_computed[rows // SIDE, columns // SIDE])
    sources = submatrices.place(k, m)
    # A column of another part is a row of its mirror image, and as a rule H needs that row anyway.
    is_mirrored = (sources // submatrices.span != submatrices.part) & (submatrices.band_of[k] == a)
    sources = np.where(is_mirrored, submatrices.place(m, k), sources)
    jumps = Triplets(submatrices.local_place(i, j), sources, values)
    return _Triangle(places, diagonal_blocks, jumps, np.where(is_mirrored, -1, 1))


def _remote_jump_records(
    jumps: Triplets, signs: IndexArray, block_places: IndexArray, halo_rows: IndexArray, pitch: int
) -> Records:
    """Tabulate the jumps that read the halo's inbox."""
    # They are added to M, and M + M† counts them twice in a block on the diagonal.
    on_diagonal = block_places[block_places[:, 0] == block_places[:, 1], 0]
    counts_twice = np.isin(_block_corners(jumps.rows, pitch), on_diagonal)
    source_rows, source_columns = np.divmod(jumps.columns, pitch)
    records = np.zeros(len(jumps.rows), REMOTE_JUMP)
    records["weight"] = jumps.values / np.where(counts_twice, 2, 1)
    records["sign"] = signs
    records["place"] = jumps.rows
    records["source"] = 2 * pitch * np.searchsorted(halo_rows, source_rows) + source_columns
    return records


def _blocks(
    places: IndexArray, half_step: ComplexArray, jumps: Triplets, needs_halo: MaskArray, submatrices: Submatrices
) -> Blocks:
    """Tabulate P (blocks, SIDE, SIDE) and the local jumps, with the blocks that need the halo last."""
    pitch, span = submatrices.partition.pitch, submatrices.span
    order = np.argsort(needs_halo, kind="stable")
    half_step_rows = aligned_zeros((len(order), SIDE), row_type(SIDE, "real", "imaginary"))
    half_step_rows["real"] = half_step.real[order]
    half_step_rows["imaginary"] = half_step.imag[order]
    block_at = np.zeros(span, np.intp)
    block_at[places[order, 0]] = np.arange(len(order))

    # Group 2b has the real parts of block b's jumps, and group 2b + 1 the imaginary. A term is one offset in a group.
    values = np.array([jumps.values.real, jumps.values.imag])
    is_nonzero = values != 0
    groups = 2 * block_at[_block_corners(jumps.rows, pitch)] + np.arange(2)[:, None]
    keys = groups * 2 * span + (jumps.columns % span - jumps.rows + span)
    term_keys, term_ids = np.unique(keys[is_nonzero], return_inverse=True)
    group_of_term, shifted_offsets = np.divmod(term_keys, 2 * span)

    lanes = jumps.rows // pitch % SIDE * SIDE + jumps.rows % SIDE
    term_factors = np.zeros((len(term_keys), SIDE**2))
    term_factors[term_ids, np.broadcast_to(lanes, values.shape)[is_nonzero]] = values[is_nonzero]
    # Comparing each block as one string of bytes is far quicker than np.unique along an axis.
    distinct, factor_ids = np.unique(term_factors.view(f"V{8 * SIDE**2}"), return_inverse=True)
    factors = aligned_zeros((len(distinct),), row_type(SIDE**2))
    factors["lanes"] = distinct.view(float).reshape(-1, SIDE**2)
    return Blocks(
        interior=int((~needs_halo).sum()),
        places=places[order].astype(np.uint32),
        half_step=half_step_rows,
        starts=np.searchsorted(group_of_term, np.arange(2 * len(order) + 1)).astype(np.uint32),
        offsets=(shifted_offsets - span).astype(np.int32),
        factor_ids=factor_ids.ravel().astype(np.uint32),
        factors=factors,
    )
