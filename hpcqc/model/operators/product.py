"""Builds the System of a large tensor product from its factors' entries, without listing its own."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.model.operators.places import Diagonal, Diagonals, Places
from hpcqc.model.operators.system import Elements, System
from hpcqc.model.operators.term_groups import Sectors, TermGroups
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import IndexArray, RealArray


class ProductTerm(NamedTuple):
    """A term of the upper triangle of H: operators with no diagonal on some qudits, and the identity on the others."""

    factors: dict[int, Triplets]  # by qudit, in ascending order; the first lies above its diagonal
    shares: RealArray  # (1 + 2C,) its weight in the drift, in each symmetric control, and in each antisymmetric one


def product_system(
    sizes: Sequence[int],
    terms: Sequence[ProductTerm],
    spectators: Sequence[range],
    energies: RealArray,
    states: IndexArray | None,
    essential: IndexArray,
) -> System:
    """The system of these terms, in one term group for each range of spectator qudits.

    Its levels are the `states` (N,) of the tensor product, or all of them. The distinct elements are numbered in the
    order in which the split scheme applies them: group by group, then from the last qudit to the first.
    """

    def group_of(term: ProductTerm) -> int:
        return next(group for group, qudits in enumerate(spectators) if term.factors.keys().isdisjoint(qudits))

    def order_of(term: ProductTerm) -> tuple[int, int, int]:
        return group_of(term), -min(term.factors), -len(term.factors)

    diagonals = []
    element_groups: list[int] = []
    element_values = [np.zeros((0, len(terms[0].shares)), complex)]
    for term in sorted(terms, key=order_of):
        shape = [size if qudit in term.factors else 1 for qudit, size in enumerate(sizes)]
        for steps, rows, values in _diagonals_of(term, len(sizes)):
            element_ids = np.full(shape, -1)
            element_ids[tuple(rows)] = len(element_groups) + np.arange(len(values))
            diagonals.append(Diagonal(steps, element_ids))
            element_values.append(np.outer(values, term.shares))
            element_groups += [group_of(term)] * len(values)
    elements = Elements.from_table(np.zeros(len(element_groups)), np.vstack(element_values).T)

    whole = Diagonals(tuple(sizes), tuple(diagonals))
    places = whole if states is None else _among(states, whole, len(element_groups))
    sectors = tuple(Sectors.of(sizes, qudits) for qudits in spectators)
    term_groups = TermGroups(sectors, np.array(element_groups, np.intp), states)
    return System.in_term_groups(energies, places, elements, essential, term_groups)


def _among(states: IndexArray, whole: Diagonals, element_count: int) -> Places:
    """The entries that join two of these states, with the states numbered from 0."""
    numbers = np.full(math.prod(whole.sizes), -1)
    numbers[states] = np.arange(len(states))
    entries = whole.in_rows(states, np.ones(element_count, bool))
    renumbered = Places(numbers[entries.rows], numbers[entries.columns], entries.element_ids)
    return renumbered.where(renumbered.columns >= 0)


def _diagonals_of(term: ProductTerm, qudit_count: int) -> Iterator[tuple[tuple[int, ...], IndexArray, RealArray]]:
    """For each diagonal of the term: its steps, its rows' levels (qudits, entries), and its values (entries,).

    Every other entry of a ladder comes first, so that the split scheme's rotations need not wait for each other.
    """
    factors = {qudit: factor.where(factor.values != 0) for qudit, factor in term.factors.items()}
    # Each entry of the term is the product of one entry from each factor.
    choices = np.indices([len(factor.rows) for factor in factors.values()]).reshape(len(factors), -1)
    rows = np.zeros((qudit_count, choices.shape[1]), np.intp)
    steps = np.zeros_like(rows)
    values = np.ones(choices.shape[1])
    for (qudit, factor), chosen in zip(factors.items(), choices, strict=True):
        rows[qudit] = factor.rows[chosen]
        steps[qudit] = (factor.columns - factor.rows)[chosen]
        values = values * factor.values[chosen]

    first_qudit = min(term.factors)
    for step in np.unique(steps.T, axis=0):
        entries = np.flatnonzero((step == steps.T).all(axis=1))
        parity = rows[first_qudit, entries] // step[first_qudit] % 2
        entries = entries[np.argsort(parity, kind="stable")]
        yield tuple(step.tolist()), rows[:, entries], values[entries]
