"""Steps of Lindblad's equation and their exact adjoint, with the lanes along the matrix.

Row by row, ρ is a vector x with x' = (D + G(t))·x. The diagonal D has the drift's phases and the decay of each entry,
and is taken exactly, as P = e^{Dh/2}. The rest, G = Σ_g z_g(t)·G_g, has real G_g that are held by their few diagonals.
With y = Px, a step of Lawson's Runge-Kutta scheme is

    x₂ = P(x + h/2·G(t)x),    x₃ = y + h/2·G(t + h/2)x₂,    x₄ = P(y + h·G(t + h/2)x₃),
    x ← P(x₂ + 2x₃ − y)/3 + x₄/3 + h/6·G(t + h)x₄.

Its adjoint is the same step with P̄ and G†, and with time reversed. The gradient pairs the adjoint's stages with the
states' in the opposite order, under the weights h·(1, 2, 2, 1)/6.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.compiled.jit import inlined, kernel, subroutine
from hpcqc.compiled.lanes import Lanes, Records, filled, load, load_at, rotate, store, store_at, totals
from hpcqc.sweep.scheme import Guard
from hpcqc.units import ComplexArray, RealArray

STAGES = 4


class Generator(NamedTuple):
    """D and G, or their adjoints, for vectors of `chunks` rows of lanes."""

    half_step: Records  # (chunks,) real, imaginary: P
    starts: NDArray[np.uint32]  # (chunks · groups + 1,) into the terms. In each chunk, the driven groups come first.
    offsets: NDArray[np.int32]  # (terms,) entry e of G_g·x has a term in entry e + offset of x
    kinds: NDArray[np.uint32]  # (terms,) into the factors
    factors: Records  # the distinct pieces of the diagonals, which a tensor product keeps few enough for the cache
    sums: Records  # (driven groups,) real, imaginary


class Vectors(NamedTuple):
    """Complex vectors side by side. Vector k has its real parts from `first + 2·k·length`, and the rest after them.

    A diagonal may reach into a neighbour, but is zero there.
    """

    memory: RealArray
    first: int
    length: int


@inlined
def _get(vectors: Vectors, k: int, e: int, like: Records) -> tuple[Lanes, Lanes]:
    place = vectors.first + 2 * k * vectors.length + e
    return load_at(vectors.memory, place, like), load_at(vectors.memory, place + vectors.length, like)


@inlined
def _put(vectors: Vectors, k: int, e: int, real: Lanes, imaginary: Lanes) -> None:
    place = vectors.first + 2 * k * vectors.length + e
    store_at(vectors.memory, place, real)
    store_at(vectors.memory, place + vectors.length, imaginary)


@inlined
def _add_slope(
    generator: Generator,
    z: ComplexArray,
    vectors: Vectors,
    k: int,
    partner: int,
    chunk: int,
    e: int,
    factor: float,
    real: Lanes,
    imaginary: Lanes,
) -> tuple[Lanes, Lanes]:
    """Add factor·G·(vector k) at entry e. With a partner, add conj(G_g·vector k)·partner to each driven sum."""
    like = generator.half_step[0].real
    for g in range(len(z)):
        part_real = part_imaginary = filled(like, 0.0)
        for d in range(generator.starts[chunk * len(z) + g], generator.starts[chunk * len(z) + g + 1]):
            value, (x_real, x_imaginary) = (
                load(generator.factors[generator.kinds[d]]),
                _get(vectors, k, e + generator.offsets[d], like),
            )
            part_real += value * x_real
            part_imaginary += value * x_imaginary
        a, b = factor * z[g].real, factor * z[g].imag
        real = real + a * part_real - b * part_imaginary
        imaginary = imaginary + a * part_imaginary + b * part_real
        if partner >= 0 and g < len(generator.sums):
            sums, (x_real, x_imaginary) = generator.sums[g], _get(vectors, partner, e, like)
            store(sums.real, load(sums.real) + part_real * x_real + part_imaginary * x_imaginary)
            store(sums.imaginary, load(sums.imaginary) + part_real * x_imaginary - part_imaginary * x_real)
    return real, imaginary


@subroutine
def _stage(
    generator: Generator, z: ComplexArray, h: float, vectors: Vectors, x: int, stage: int, out: int, partner: int
) -> None:
    """Vector `out` from x and its stages so far, x + 1 to x + stage."""
    like = generator.half_step[0].real
    for chunk in range(len(generator.half_step)):
        e, turn = chunk * len(like), generator.half_step[chunk]
        cosine, sine = load(turn.real), load(turn.imaginary)
        real, imaginary = _get(vectors, x, e, like)
        if stage > 0:
            real, imaginary = rotate(real, imaginary, cosine, sine)
        if stage == 3:
            (real_2, imaginary_2), (real_3, imaginary_3) = _get(vectors, x + 1, e, like), _get(vectors, x + 2, e, like)
            real, imaginary = rotate(
                real_2 + 2.0 * real_3 - real, imaginary_2 + 2.0 * imaginary_3 - imaginary, cosine, sine
            )
            real_4, imaginary_4 = _get(vectors, x + 3, e, like)
            real, imaginary = (1 / 3) * (real + real_4), (1 / 3) * (imaginary + imaginary_4)
        factor = h * (0.5, 0.5, 1.0, 1 / 6)[stage]
        real, imaginary = _add_slope(generator, z, vectors, x + stage, partner, chunk, e, factor, real, imaginary)
        if stage & 1 == 0:
            real, imaginary = rotate(real, imaginary, cosine, sine)
        _put(vectors, out, e, real, imaginary)


@kernel
def step_forward(
    generator: Generator, z: ComplexArray, h: float, vectors: Vectors, first: int, stride: int, guard: Guard
) -> float:
    """Take vector `first` through the steps of z (half steps, groups), and return Σ tr(Wρ) before each.

    With a stride of STAGES every stage is kept, and with 0 each step ends where it began.
    """
    penalty = 0.0
    for n in range(len(z) // 2):
        x = first + n * stride
        for g in range(len(guard.levels)):
            penalty += guard.weights[g] * vectors.memory[vectors.first + 2 * x * vectors.length + guard.levels[g]]
        for stage in range(STAGES):
            out = x + (stage + 1 if stage < STAGES - 1 else stride)
            _stage(generator, z[2 * n + (stage + 1) // 2], h, vectors, x, stage, out, -1)
    return penalty


@kernel
def step_back(
    adjoint: Generator, z: ComplexArray, h: float, vectors: Vectors, kept: int, guard: Guard, by_z: ComplexArray
) -> None:
    """Take the adjoint, vector 0, back through the steps of z̄, whose stages were kept from vector `kept` on.

    The objective then changes by Re Σ by_z·dz, for by_z (half steps, driven groups).
    """
    for n in range(len(z) // 2 - 1, -1, -1):
        for stage in range(STAGES):
            point, partner = 2 * n + 2 - (stage + 1) // 2, kept + STAGES * n + STAGES - 1 - stage
            _stage(adjoint, z[point], h, vectors, 0, stage, (stage + 1) % STAGES, partner)
            for g in range(len(adjoint.sums)):
                sums = adjoint.sums[g]
                real, imaginary = totals(load(sums.real), load(sums.imaginary))
                by_z[point, g] += h * (1 / 6, 1 / 3, 1 / 3, 1 / 6)[stage] * complex(real, imaginary)
                store(sums.real, 0.0)
                store(sums.imaginary, 0.0)
        for g in range(len(guard.levels)):
            vectors.memory[vectors.first + guard.levels[g]] += guard.weights[g]
