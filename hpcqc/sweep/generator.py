"""Lindblad's generator and its adjoint, in the tables that the kernels of `density.py` read."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcqc.compiled.lanes import SIDE, aligned_zeros, row_type
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.system import System, Triplets
from hpcqc.sweep.commutator import WIDTH, Product
from hpcqc.sweep.density import Blocks
from hpcqc.units import ComplexArray

_TERM = np.dtype([("weight", complex), ("sign", float), ("kind", np.uint32), ("control", np.uint32)], True)


class Generator(NamedTuple):
    product: Product
    blocks: Blocks


def padded_shape(levels: int) -> tuple[int, int]:
    """The rows that a matrix is stored in, and their pitch."""
    return SIDE * math.ceil(levels / SIDE), WIDTH * math.ceil(levels / WIDTH)


def make_generators(system: System, decoherence: Decoherence, h: float) -> tuple[Generator, Generator]:
    """For steps of h ns: the states', and the adjoint's."""
    dissipator, energies = decoherence.dissipator.tocoo(), system.energies
    diagonal = dissipator.diagonal().reshape(system.levels, -1) - 1j * np.subtract.outer(energies, energies)
    jumps = Triplets(dissipator.row.astype(np.intp), dissipator.col.astype(np.intp), dissipator.data)
    jumps, half_step, product = jumps.where(jumps.rows != jumps.columns), np.exp(diagonal * h / 2), _product(system)
    negated = product.terms.copy()
    negated["weight"] *= -1
    adjoint = product._replace(constants=-product.constants, terms=negated)
    return Generator(product, _blocks(half_step, jumps)), Generator(adjoint, _blocks(half_step.conj(), jumps.adjoint()))


def _product(system: System) -> Product:
    (height, pitch), lowerings = padded_shape(system.levels), map(system.lowering, range(system.controls))
    parts = [one for lowering in lowerings for one in (lowering, lowering.adjoint())]
    parts = [
        one.where(one.values != 0)
        for one in (*parts, Triplets(system.rows, system.columns, system.coupling).hermitian())
    ]
    empty = np.setdiff1d(np.arange(height), Triplets.joined(parts).rows)
    parts[-1] = Triplets.joined([parts[-1], Triplets(empty, empty, np.zeros(len(empty)))])
    rows, columns, values = Triplets.joined(parts)
    owners = np.repeat(np.arange(len(parts)), [len(one.rows) for one in parts])
    places, entries = np.unique(rows * pitch + columns, return_inverse=True)
    weights = np.zeros((len(places), len(parts)), complex)
    np.add.at(weights, (entries, owners), -1j * values)
    weights, kinds = np.unique(weights, axis=0, return_inverse=True)
    driven, owners = np.nonzero(weights[:, :-1])
    terms = np.zeros(len(driven), _TERM)
    terms["weight"], terms["kind"] = weights[driven, owners], driven
    terms["control"], terms["sign"] = owners // 2, 1 - 2 * (owners % 2)
    return Product(
        starts=np.searchsorted(places // pitch, np.arange(height + 1)).astype(np.uint32),
        sources=(places % pitch * pitch).astype(np.uint32),
        kinds=kinds.ravel().astype(np.uint32),
        constants=weights[:, -1].copy(),
        terms=terms,
        values=np.zeros(len(weights), complex),
        overlaps=aligned_zeros((len(weights),), row_type(WIDTH, "real", "imaginary")),
    )


def _blocks(half_step: ComplexArray, jumps: Triplets) -> Blocks:
    """From P (N, N), and the jumps as a map of the matrix row by row."""
    levels, (height, pitch) = len(half_step), padded_shape(len(half_step))
    count = height // SIDE
    upper: Any = np.triu_indices(count)
    # Two by two, since a cache line holds a row of two blocks.
    rows, columns = np.take(upper, np.lexsort((upper[1] // 2, upper[0] // 2)), axis=1)
    numbers = np.full((count, count), -1)
    numbers[rows, columns] = np.arange(len(rows))
    turns = np.pad(half_step, (0, height - levels)).reshape(count, SIDE, count, SIDE)[rows, :, columns]
    by_block = aligned_zeros((len(rows), SIDE), row_type(SIDE, "real", "imaginary"))
    by_block["real"], by_block["imaginary"] = turns.real, turns.imag

    (i, j), (k, m) = np.divmod(jumps.rows, levels), np.divmod(jumps.columns, levels)
    values, size = np.array([jumps.values.real, jumps.values.imag]), height * pitch
    owners = 2 * numbers[i // SIDE, j // SIDE] + np.arange(2)[:, None]
    kept = (owners >= 0) & (values != 0)
    terms, places = np.unique((owners * 2 * size + (k - i) * pitch + m - j + size)[kept], return_inverse=True)
    pieces = np.zeros((len(terms), SIDE**2))
    pieces[places, np.broadcast_to(i % SIDE * SIDE + j % SIDE, kept.shape)[kept]] = values[kept]
    distinct, kinds = np.unique(pieces, axis=0, return_inverse=True)
    factors = aligned_zeros((len(distinct),), row_type(SIDE**2))
    factors["lanes"] = distinct
    return Blocks(
        places=(SIDE * np.column_stack([rows * pitch + columns, columns * pitch + rows])).astype(np.uint32),
        half_step=by_block,
        starts=np.searchsorted(terms // (2 * size), np.arange(2 * len(rows) + 1)).astype(np.uint32),
        offsets=(terms % (2 * size) - size).astype(np.int32),
        kinds=kinds.ravel().astype(np.uint32),
        factors=factors,
    )
