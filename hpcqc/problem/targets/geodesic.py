"""The way to a gate V along the unitaries, for Newton steps.

If V†U has the eigenphases θ, the straight way has the squared length Σ 2·(1 − cos θ), and no slope where a θ is π. A
search for a large gate ends in such places. The geodesic has Σ θ², which is steepest there, and is the same near V.
"""

import numpy as np

from hpcqc.problem.target import Match
from hpcqc.runtime.units import ComplexArray, RealArray


def along_geodesic(match: Match, finals: ComplexArray) -> Match:
    """The match of the final states (members, N, E), with the `nearest` and the `margin` of the geodesic."""
    aims, distances = zip(*map(_tangent, match.nearest, finals), strict=True)
    distance = float(np.mean(distances))
    infidelity = distance / 2 if distance > 2 else 1 - (1 - distance / 2) ** 2  # the inverse of `Target.distance`
    margin = max(infidelity - 1 + float(match.fidelities.mean()), 0)
    return match._replace(nearest=np.array(aims), margin=margin)


def _tangent(wanted: ComplexArray, final: ComplexArray) -> tuple[ComplexArray, float]:
    """The end (N, E) of the geodesic's tangent at the final states, and its squared length over E.

    With leakage V†U is not unitary. Then θ is of its polar factor, and counts by the amplitude that has not leaked.
    """
    from scipy.linalg import schur

    left, singular_values, right = np.linalg.svd(wanted.conj().T @ final)
    triangle, vectors = schur(left @ right, "complex")
    angles = np.angle(triangle.diagonal())
    weights = singular_values @ np.square(np.abs(right @ vectors))

    # The best global phase is the angles' mean for one of the E places of the branch cut.
    candidates = angles.mean() + 2 * np.pi * np.arange(len(angles)) / len(angles)
    lengths = np.square(_wrapped(angles - candidates[:, None])) @ weights
    phase = candidates[lengths.argmin()]
    angles = _wrapped(angles - phase)
    wanted = wanted * np.exp(1j * phase)

    aim = wanted - 1j * final @ (vectors * (angles - np.sin(angles)) @ vectors.conj().T)
    distance = np.linalg.norm(wanted - final) ** 2 + weights @ (angles**2 - 2 * (1 - np.cos(angles)))
    return aim, float(distance) / len(angles)


def _wrapped(angles: RealArray) -> RealArray:
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)
