"""The System of a large tensor product, from its factors' own entries and without listing its own."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.model.operators.places import Diagonal, Diagonals, Places
from hpcqc.model.operators.system import Elements, System, Triplets
from hpcqc.model.operators.term_groups import TermGroups, slabs_of
from hpcqc.runtime.units import IndexArray, RealArray


class ProductTerm(NamedTuple):
    """Of the upper triangle of H: operators with no diagonal on some qudits, and the identity on the others."""

    factors: dict[int, Triplets]  # in the qudits' order; the first is above its diagonal
    shares: RealArray  # (1 + 2C,) of it in the drift, in each symmetric control, and in each antisymmetric one


def product_system(
    sizes: Sequence[int],
    terms: Sequence[ProductTerm],
    resting: Sequence[range],
    energies: RealArray,
    states: IndexArray | None,
    essential: IndexArray,
) -> System:
    """On these places (N,) of the tensor product, or on all. The kinds are numbered in the order of their turning.

    That goes by the rounds, then from the last qudit to the first, and takes every other entry of a ladder first.
    """

    def round_of(term: ProductTerm) -> int:
        return next(index for index, own in enumerate(resting) if not any(k in own for k in term.factors))

    diagonals, values = [], [np.zeros((0, 1 + 2 * len(sizes)), complex)]
    rounds: list[int] = []
    for term in sorted(terms, key=lambda one: (round_of(one), -min(one.factors), -len(one.factors))):
        for steps, rows, own in _by_diagonal(term, len(sizes)):
            kinds = np.full([size if k in term.factors else 1 for k, size in enumerate(sizes)], -1)
            kinds[tuple(rows)] = len(rounds) + np.arange(len(own))
            diagonals.append(Diagonal(steps, kinds))
            values.append(np.outer(own, term.shares))
            rounds += [round_of(term)] * len(own)
    table = np.vstack(values).T
    by_p, by_q = np.split(table[1:], 2)
    elements = Elements(np.zeros(len(rounds)), table[0], by_p if by_p.imag.any() else by_p.real, by_q.real)
    places: Diagonals | Places = Diagonals(tuple(sizes), tuple(diagonals))
    if states is not None:
        numbers, found = np.full(math.prod(sizes), -1), places.in_rows(states, np.ones(len(rounds), bool))
        numbers[states] = np.arange(len(states))
        places = Places(numbers[found.rows], numbers[found.columns], found.element_ids).where(
            numbers[found.columns] >= 0
        )
    slabs = tuple(slabs_of(sizes, own) for own in resting)
    return System.in_rounds(energies, places, elements, essential, TermGroups(slabs, np.array(rounds, np.intp), states))


def _by_diagonal(term: ProductTerm, count: int) -> Iterator[tuple[tuple[int, ...], IndexArray, RealArray]]:
    """Its steps, the levels (qudits, entries) of its rows, and its values."""
    factors = {k: factor.where(factor.values != 0) for k, factor in term.factors.items()}
    picks = np.indices([len(factor.rows) for factor in factors.values()]).reshape(len(factors), -1)
    rows, steps = np.zeros((2, count, picks.shape[1]), np.intp)
    values = np.ones(picks.shape[1])
    for (k, factor), own in zip(factors.items(), picks, strict=True):
        rows[k], steps[k], values = factor.rows[own], (factor.columns - factor.rows)[own], values * factor.values[own]
    first = min(term.factors)
    for step in np.unique(steps.T, axis=0):
        own = np.flatnonzero((step == steps.T).all(axis=1))
        own = own[np.argsort(rows[first, own] // step[first] % 2, kind="stable")]
        yield tuple(step.tolist()), rows[:, own], values[own]
