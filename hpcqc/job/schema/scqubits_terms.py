"""The interactions of an scqubits HilbertSpace, as matrices on single parts and on pairs.

An operator on the whole space is large, so each term is built on the parts that it acts on, and on no others.
"""

import itertools
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcqc.runtime.units import ComplexArray


@dataclass(frozen=True)
class Interactions:
    """H = a constant + Σ blocks + the rest. A block is traceless on each of its parts, so all are orthogonal."""

    blocks: dict[tuple[int, ...], ComplexArray]  # (d_k, d_k) for (k,), and (d_k, d_k, d_m, d_m) for (k, m) with k < m
    rest: float  # the mean square of what acts on three parts or more, added over the terms

    @property
    def size(self) -> float:
        """The mean square of all the interactions."""
        return self.rest + sum(mean_square(block) for block in self.blocks.values())


def mean_square(block: ComplexArray) -> float:
    """Return Tr(A†A)/Tr(1), which is the same on any larger space."""
    return float(np.linalg.norm(block)) ** 2 / math.sqrt(block.size)


def traceless(block: ComplexArray) -> ComplexArray:
    """Return the block with its partial trace over each part removed. A part's row and column axes are neighbours."""
    for row_axis in range(0, block.ndim, 2):
        size = block.shape[row_axis]
        axes = (row_axis, row_axis + 1)
        means = np.trace(block, 0, *axes) / size
        block = block - np.moveaxis(np.multiply.outer(np.eye(size), means), (0, 1), axes)
    return block


def interactions_of(space: Any) -> Interactions:
    """Decompose the terms of a HilbertSpace into blocks on single parts and on pairs."""
    blocks: dict[tuple[int, ...], ComplexArray] = {}
    rest = 0.0
    for term in space.interaction_list:
        operator, sizes = _on_fewest_parts(term, space.subsystem_list)
        entries = operator.to("csr").data_as("csr_matrix").tocoo()
        whole = np.linalg.norm(entries.data) ** 2 / entries.shape[0]
        constant = abs(entries.diagonal().mean()) ** 2
        rest += whole - constant
        acted_on = [k for k, size in enumerate(sizes) if size > 1]
        for parts in (*itertools.combinations(acted_on, 1), *itertools.combinations(acted_on, 2)):
            block = traceless(_partial_mean(entries, sizes, parts))
            blocks[parts] = blocks.get(parts, 0) + block
            rest -= mean_square(block)
    return Interactions(blocks, rest)


def _on_fewest_parts(term: Any, parts: list[Any]) -> tuple[Any, list[int]]:
    """Return the term as a Qobj, and the sizes of its factors. Where possible, a part that it leaves alone has 1."""
    if not hasattr(term, "operator_list"):  # The user gave a Qobj on the whole space.
        return term, [part.truncated_dim for part in parts]
    has_operators_on_whole_space = bool(getattr(term, "id_wrapped_operator_list", None))
    if not has_operators_on_whole_space:
        acted_on = {entry[0] for entry in term.operator_list}
        placeholder = sys.modules["scqubits"].Oscillator(E_osc=1.0, truncated_dim=1)
        parts = [part if k in acted_on else placeholder for k, part in enumerate(parts)]
    return term.hamiltonian(parts), [part.truncated_dim for part in parts]


def _partial_mean(entries: Any, sizes: list[int], parts: tuple[int, ...]) -> ComplexArray:
    """Return a COO matrix's trace over all other parts than these, divided by their dimension."""
    shape: list[int] = []
    indices: list[Any] = []
    # Once these parts' share is subtracted, the offset is 0 for the entries that are diagonal in all the others.
    offsets = entries.row.astype(np.int64) - entries.col
    for k in parts:
        stride = math.prod(sizes[k + 1 :])
        rows = entries.row // stride % sizes[k]
        columns = entries.col // stride % sizes[k]
        offsets -= stride * (rows - columns)
        shape += [sizes[k], sizes[k]]
        indices += [rows, columns]
    is_traced = offsets == 0
    block = np.zeros(shape, complex)
    np.add.at(block, tuple(index[is_traced] for index in indices), entries.data[is_traced])
    return np.asarray(block * (math.sqrt(block.size) / math.prod(sizes)), complex)
