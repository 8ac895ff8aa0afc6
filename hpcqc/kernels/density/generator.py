"""Lindblad's generator and its adjoint on some panels, in the tables that the kernels of `density.py` read."""

from typing import Any, NamedTuple

import numpy as np

from hpcqc.kernels.density.border import JUMP, Border
from hpcqc.kernels.density.commutator import Product
from hpcqc.kernels.density.steps import Blocks, Generator
from hpcqc.kernels.density.submatrices import WIDTH, Submatrices
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System, Triplets
from hpcqc.runtime.compiled.halo import NO_HALO
from hpcqc.runtime.compiled.lanes import SIDE, aligned_zeros, row_type
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray

_TERM = np.dtype([("weight", complex), ("sign", float), ("kind", np.uint32), ("control", np.uint32)], True)


class _Triangle(NamedTuple):
    """The blocks of the upper triangle that one part works out."""

    places: IndexArray  # (blocks, 2) of each, and of its mirror image
    diagonal: ComplexArray  # (blocks, SIDE, SIDE) D
    jumps: Triplets  # from a place in any part, to one in this
    signs: IndexArray  # (jumps,) −1 where that place is the mirror image of the entry that is meant


def make_generator(
    system: System, decoherence: Decoherence, panels: Submatrices, h: float, is_adjoint: bool
) -> tuple[Generator, IndexArray]:
    """For steps of h ns; and the numbers of the other parts' rows that its halo has to bring."""
    pitch, height, part = panels.cut.pitch, panels.cut.height, panels.part
    entries, weights = _commutator(system, panels)
    places, diagonal, jumps, signs = _triangle(system, decoherence, panels, is_adjoint)
    is_far, jumps_far = entries.columns // height != part, jumps.columns // panels.span != part
    near, far, from_far = entries.where(~is_far), entries.where(is_far), jumps.where(jumps_far)
    wanted = np.union1d(far.columns, from_far.columns // pitch)

    empty = np.setdiff1d(np.arange(panels.height), near.rows)
    near = Triplets.joined([near, Triplets(empty, empty + part * height, np.full(len(empty), len(weights) - 1))])
    order = np.argsort(near.rows, kind="stable")
    product = _product(
        np.searchsorted(near.rows[order], np.arange(panels.height + 1)),
        pitch * np.r_[near.columns[order] % height, 2 * np.searchsorted(wanted, far.columns)],
        np.r_[near.values[order], far.values].astype(np.intp),
        weights * (1j if is_adjoint else -1j),
    )

    records = np.zeros(len(from_far.rows), JUMP)
    records["place"], records["sign"] = from_far.rows, signs[jumps_far]
    records["source"] = 2 * pitch * np.searchsorted(wanted, from_far.columns // pitch) + from_far.columns % pitch
    # They are added to M, whose blocks on the diagonal are their own mirror images.
    is_doubled = np.isin(_corner(from_far.rows, pitch), places[places[:, 0] == places[:, 1], 0])
    records["weight"] = from_far.values / (1 + is_doubled)
    waits = np.isin(places // pitch // SIDE, far.rows // SIDE).any(axis=1)
    waits |= np.isin(places[:, 0], _corner(from_far.rows, pitch))
    blocks = _blocks(places, np.exp(diagonal * h / 2), jumps.where(~jumps_far), waits, panels)
    return Generator(product, blocks, Border((far.rows * pitch).astype(np.uint32), records, NO_HALO)), wanted


def _corner(places: IndexArray, pitch: int) -> IndexArray:
    """Of the blocks that they lie in."""
    return np.asarray(places - places // pitch % SIDE * pitch - places % SIDE)


def _commutator(system: System, panels: Submatrices) -> tuple[Triplets, ComplexArray]:
    """H from a row of any part to one of this, with kinds for values; and the kinds' weights (kinds, 2C + 1).

    Those go with p + iq and p − iq of each control, and with 1. The last kind is zero.
    """
    lowerings = map(system.lowering, range(system.controls))
    parts = [one for lowering in lowerings for one in (lowering, lowering.adjoint())]
    parts = [
        one.where(one.values != 0)
        for one in (*parts, Triplets(system.rows, system.columns, system.coupling).hermitian())
    ]
    rows, columns, values = Triplets.joined(parts)
    places, entries = np.unique(rows * system.levels + columns, return_inverse=True)
    weights = np.zeros((len(places), len(parts)), complex)
    np.add.at(weights, (entries, np.repeat(np.arange(len(parts)), [len(one.rows) for one in parts])), values)
    weights, kinds = np.unique(weights, axis=0, return_inverse=True)
    whole = Triplets(places // system.levels, places % system.levels, kinds.ravel())
    own = [(whole.where(panels.band_of[whole.rows] == a), b) for a, b in panels.own]
    moved = [Triplets(panels.row(i, b) % panels.cut.height, panels.row(k, b), kind) for (i, k, kind), b in own]
    return Triplets.joined(moved), np.pad(weights, ((0, 1), (0, 0)))


def _product(starts: IndexArray, sources: IndexArray, kinds: IndexArray, weights: ComplexArray) -> Product:
    used, kinds = np.unique(kinds, return_inverse=True)
    weights = weights[used]
    driven, owners = np.nonzero(weights[:, :-1])
    terms = np.zeros(len(driven), _TERM)
    terms["weight"], terms["kind"] = weights[driven, owners], driven
    terms["control"], terms["sign"] = owners // 2, 1 - 2 * (owners % 2)
    return Product(
        starts=starts.astype(np.uint32),
        sources=sources.astype(np.uint32),
        element_ids=kinds.astype(np.uint32),
        constants=weights[:, -1].copy(),
        terms=terms,
        values=np.zeros(len(weights), complex),
        overlaps=aligned_zeros((len(weights),), row_type(WIDTH, "real", "imaginary")),
    )


def _triangle(system: System, decoherence: Decoherence, panels: Submatrices, is_adjoint: bool) -> _Triangle:
    each = [_panel(system, decoherence, panels, a, b, is_adjoint) for a, b in panels.own if a <= b]
    places, diagonals, jumps, signs = zip(*each, strict=True)
    return _Triangle(np.vstack(places), np.vstack(diagonals), Triplets.joined(jumps), np.concatenate(signs))


def _panel(
    system: System, decoherence: Decoherence, panels: Submatrices, a: int, b: int, is_adjoint: bool
) -> _Triangle:
    first, second, energies = panels.bands[a], panels.bands[b], system.energies * (1j if is_adjoint else -1j)
    is_block = np.ones((-(-len(first) // SIDE), -(-len(second) // SIDE)), bool)
    is_block = np.triu(is_block) if a == b else is_block
    blocks: Any = np.nonzero(is_block)
    # Two by two, since a cache line holds a row of two blocks.
    rows, columns = np.take(blocks, np.lexsort((blocks[1] // 2, blocks[0] // 2)), axis=1)
    corners = first[SIDE * rows], second[SIDE * columns]
    places = np.column_stack([panels.place(*corners), panels.place(*corners[::-1])]) % panels.span

    i, j, k, m, values = whole = decoherence.dissipator(first, second, is_adjoint)
    diagonal = np.zeros(SIDE * np.array(is_block.shape), complex)
    diagonal[: len(first), : len(second)] = np.subtract.outer(energies[first], energies[second])
    stays, (row, column) = (i == k) & (j == m), (panels.column_of[i], panels.column_of[j])
    diagonal[row[stays], column[stays]] += values[stays]
    i, j, k, m, values = whole.where(~stays & is_block[row // SIDE, column // SIDE])
    sources = panels.place(k, m)
    # A column of another part is a row of its mirror image, and H asks for that row too, as a rule.
    is_mirrored = (sources // panels.span != panels.part) & (panels.band_of[k] == a)
    jumps = Triplets(panels.place(i, j) % panels.span, np.where(is_mirrored, panels.place(m, k), sources), values)
    by_block = diagonal.reshape(len(is_block), SIDE, -1, SIDE)[rows, :, columns]
    return _Triangle(places, by_block, jumps, 1 - 2 * is_mirrored)


def _blocks(
    places: IndexArray, half_step: ComplexArray, jumps: Triplets, waits: MaskArray, panels: Submatrices
) -> Blocks:
    """From P (blocks, SIDE, SIDE), the jumps within the part, and which blocks wait for the halo."""
    pitch, span, order = panels.cut.pitch, panels.span, np.argsort(waits, kind="stable")
    by_block = aligned_zeros((len(order), SIDE), row_type(SIDE, "real", "imaginary"))
    by_block["real"], by_block["imaginary"] = half_step.real[order], half_step.imag[order]
    numbers = np.zeros(span, np.intp)
    numbers[places[order, 0]] = np.arange(len(order))

    values = np.array([jumps.values.real, jumps.values.imag])
    owners, kept = 2 * numbers[_corner(jumps.rows, pitch)] + np.arange(2)[:, None], values != 0
    keys = (owners * 2 * span + jumps.columns % span - jumps.rows + span)[kept]
    terms, among = np.unique(keys, return_inverse=True)
    pieces, lanes = np.zeros((len(terms), SIDE**2)), jumps.rows // pitch % SIDE * SIDE + jumps.rows % SIDE
    pieces[among, np.broadcast_to(lanes, kept.shape)[kept]] = values[kept]
    distinct, kinds = np.unique(pieces.view(f"V{8 * SIDE**2}"), return_inverse=True)
    factors = aligned_zeros((len(distinct),), row_type(SIDE**2))
    factors["lanes"] = distinct.view(float).reshape(-1, SIDE**2)
    return Blocks(
        inner=int((~waits).sum()),
        places=places[order].astype(np.uint32),
        half_step=by_block,
        starts=np.searchsorted(terms // (2 * span), np.arange(2 * len(order) + 1)).astype(np.uint32),
        offsets=(terms % (2 * span) - span).astype(np.int32),
        element_ids=kinds.ravel().astype(np.uint32),
        factors=factors,
    )
