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
        return self.rest + sum(map(mean_square, self.blocks.values()))


def mean_square(block: ComplexArray) -> float:
    """Tr(A†A)/Tr(1), which is the same on any larger space."""
    return float(np.linalg.norm(block)) ** 2 / math.sqrt(block.size)


def traceless(block: ComplexArray) -> ComplexArray:
    """Less its trace over each part, whose two axes are neighbours."""
    for row in range(0, block.ndim, 2):
        size, axes = block.shape[row], (row, row + 1)
        means = np.trace(block, 0, *axes) / size
        block = block - np.moveaxis(np.multiply.outer(np.eye(size), means), (0, 1), axes)
    return block


def interactions_of(space: Any) -> Interactions:
    blocks: dict[tuple[int, ...], ComplexArray] = {}
    rest = 0.0
    for term in space.interaction_list:
        operator, sizes = _on_its_own_parts(term, space.subsystem_list)
        entries = operator.to("csr").data_as("csr_matrix").tocoo()
        acted_on = [k for k, size in enumerate(sizes) if size > 1]
        rest += np.linalg.norm(entries.data) ** 2 / entries.shape[0] - abs(entries.diagonal().mean()) ** 2
        for parts in (*itertools.combinations(acted_on, 1), *itertools.combinations(acted_on, 2)):
            block = traceless(_averaged(entries, sizes, parts))
            blocks[parts] = blocks.get(parts, 0) + block
            rest -= mean_square(block)
    return Interactions(blocks, rest)


def _on_its_own_parts(term: Any, parts: list[Any]) -> tuple[Any, list[int]]:
    """A Qobj, and the sizes of its factors. The parts that the term leaves alone have one level."""
    if not hasattr(term, "operator_list"):  # The user gave a Qobj on the whole space.
        return term, [part.truncated_dim for part in parts]
    if not getattr(term, "id_wrapped_operator_list", None):  # Those too are on the whole space.
        acted_on = {entry[0] for entry in term.operator_list}
        absent = sys.modules["scqubits"].Oscillator(E_osc=1.0, truncated_dim=1)
        parts = [part if k in acted_on else absent for k, part in enumerate(parts)]
    return term.hamiltonian(parts), [part.truncated_dim for part in parts]


def _averaged(entries: Any, sizes: list[int], parts: tuple[int, ...]) -> ComplexArray:
    """Of a COO matrix: the trace over all other parts, divided by their dimension."""
    places: list[Any] = []
    apart = entries.row.astype(np.int64) - entries.col  # Less these parts' share, it is 0 on the others' diagonal.
    for k in parts:
        stride = math.prod(sizes[k + 1 :])
        row, column = (index // stride % sizes[k] for index in (entries.row, entries.col))
        apart -= stride * (row - column)
        places += [row, column]
    block, is_traced = np.zeros([sizes[k] for k in parts for _ in range(2)], complex), apart == 0
    np.add.at(block, tuple(place[is_traced] for place in places), entries.data[is_traced])
    return np.asarray(block * (math.sqrt(block.size) / math.prod(sizes)), complex)
