"""The paper's formulas with dense matrices, and SciPy's splines and integrator. Shares no numerics with hpcqc."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from scipy.stats import unitary_group

import hpcqc

TIKHONOV = 0.3


def random_matrices(generator, levels, essential, controls, ladder):
    """A ladder, or a sparse system with a complex drift and controls on the diagonal too."""

    def upper(offset):
        values = generator.normal(size=(levels, levels))
        kept = np.eye(levels, k=1) + (not ladder) * np.triu(generator.random((levels, levels)) < 3 / levels, offset)
        return values * (kept > 0)

    coupling = 0 * upper(1) if ladder else 0.05 * (upper(1) + 1j * upper(1))
    return {
        "drift": np.diag(generator.normal(size=levels)) + coupling + coupling.conj().T,
        "symmetric": [(part := upper(0)) + part.T for _ in range(controls)],
        "antisymmetric": [(part := upper(1)) - part.T for _ in range(controls)],
        "essential": generator.permutation(levels)[:essential],
    }


def random_job(seed, levels, essential, scheme, ladder, steps, controls=2):
    generator = np.random.default_rng(seed)
    matrices = random_matrices(generator, levels, essential, controls, ladder)
    tables = {
        "system": {"matrices": matrices},
        "target": {
            "file": unitary_group.rvs(essential, random_state=generator) if essential > 1 else np.eye(1),
            "duration_ns": 0.12 * steps,
        },
        "pulse": {
            "max_coefficient_mhz": 15,
            "splines": int(generator.integers(3, 8)),
            "carriers_ghz": [generator.uniform(-0.3, 0.3, 1 + control % 2) for control in range(controls)],
        },
        "objective": {
            "guard_weights": generator.random(levels) * (generator.random(levels) < 0.6),
            "tikhonov": TIKHONOV,
        },
        "integrator": {"scheme": scheme, "steps": steps},
        "start": {"amplitude_mhz": 15, "seed": seed},
    }
    return hpcqc.Job.from_dict(tables), matrices


def pulse_matrix(basis, times):
    """(times, C, D) the linear map from the coefficients to p + iq."""
    knots = (np.arange(basis.splines + 3) - 2) * basis.duration / (basis.splines - 2)
    splines = BSpline.design_matrix(times, knots, 2, extrapolate=True).toarray()
    blocks = []
    for control, carriers in enumerate(basis.carriers):
        for carrier in carriers:
            block = np.zeros((len(times), len(basis.carriers), 2, basis.splines), complex)
            block[:, control] = np.einsum("t,r,ts->trs", np.exp(1j * carrier * times), [1, 1j], splines)
            blocks.append(block.reshape(len(times), len(basis.carriers), -1))
    return np.concatenate(blocks, axis=2)


def control_hamiltonian(matrices, drive):
    """drive is (..., C)."""
    return np.tensordot(drive.real, matrices["symmetric"], 1) + 1j * np.tensordot(
        drive.imag, matrices["antisymmetric"], 1
    )


def objective_and_gradient(problem, matrices, coefficients):
    """The paper's stage equations, and their derivative with respect to every coefficient, forwards in time."""
    steps, duration, count = problem.steps, problem.basis.duration, problem.columns
    h, times = duration / steps, np.linspace(0, duration, 2 * steps + 1)
    linear = pulse_matrix(problem.basis, times)
    hamiltonian = matrices["drift"] + control_hamiltonian(matrices, linear @ coefficients)
    derivative = control_hamiltonian(matrices, linear.swapaxes(1, 2))
    target = problem.target.final
    if problem.scheme == "interaction":
        energies = np.diag(matrices["drift"]).real
        phases = np.exp(1j * np.multiply.outer(times, np.subtract.outer(energies, energies)))
        hamiltonian, derivative = (hamiltonian - np.diag(energies)) * phases, derivative * phases[:, None]
        target = np.exp(1j * energies * duration)[:, None] * target
    K, S, dK, dS = (h / 2 * part for part in (hamiltonian.real, hamiltonian.imag, derivative.real, derivative.imag))

    identity, W = np.eye(len(target)), problem.guard_weights[:, None]
    u, v = problem.initial.real, -problem.initial.imag
    du = dv = np.zeros((len(coefficients), *u.shape))
    guard, dguard = 0.0, 0.0
    for n in range(steps):
        a, m, b = 2 * n, 2 * n + 1, 2 * n + 2
        V = np.linalg.solve(identity - S[m], v + K[m] @ u)
        dV = np.linalg.solve(identity - S[m], dv + K[m] @ du + dK[m] @ u + dS[m] @ V)
        U = np.linalg.solve(identity - S[b], u + S[a] @ u - (K[a] + K[b]) @ V)
        right = du + S[a] @ du + dS[a] @ u + dS[b] @ U - (K[a] + K[b]) @ dV - (dK[a] + dK[b]) @ V
        dU = np.linalg.solve(identity - S[b], right)
        guard += (W * (u**2 / 2 + U**2 / 2 + V**2)).sum() / steps
        dguard += (W * (u * du + U * dU + 2 * V * dV)).sum(axis=(1, 2)) / steps
        dv = dv + K[m] @ (du + dU) + dK[m] @ (u + U) + 2 * S[m] @ dV + 2 * dS[m] @ V
        v = v + K[m] @ (u + U) + 2 * S[m] @ V
        u, du = U, dU

    overlap, doverlap = np.vdot(target, u - 1j * v), (target.conj() * (du - 1j * dv)).sum(axis=(1, 2))
    value = -(abs(overlap) ** 2) / count**2 + guard + TIKHONOV * np.mean(coefficients**2)
    gradient = -2 * (overlap.conjugate() * doverlap).real / count**2 + dguard
    gradient += 2 * TIKHONOV * coefficients / len(coefficients)
    if problem.scheme == "plain":
        return 1 + value, gradient
    return (u**2 + v**2).sum() / count + value, gradient + 2 * (u * du + v * dv).sum(axis=(1, 2)) / count


def true_states(problem, matrices, coefficients, times):
    """(times, N, E) by DOP853."""

    def slope(time, flat):
        drive = pulse_matrix(problem.basis, np.array([time]))[0] @ coefficients
        hamiltonian = matrices["drift"] + control_hamiltonian(matrices, drive)
        return (-1j * hamiltonian @ flat.reshape(problem.initial.shape)).ravel()

    span = (0, problem.basis.duration)
    solution = solve_ivp(
        slope, span, problem.initial.ravel(), "DOP853", np.minimum(times, span[1]), rtol=1e-11, atol=1e-12
    )
    return solution.y.T.reshape(-1, *problem.initial.shape)


def infidelity(problem, final):
    return 1 - abs(np.vdot(problem.target.final, final)) ** 2 / problem.columns**2


def squared_changes(problem, final_at, coefficients, directions):
    """The Gram matrix of the final states' changes, less their global phase, which J·Jᵀ has to match."""
    here = final_at(coefficients).ravel() / np.sqrt(problem.columns)
    changes = np.array([(final_at(coefficients + d) - final_at(coefficients - d)).ravel() / 2 for d in directions])
    changes = (changes - np.outer(changes @ here.conj(), here)) / np.sqrt(problem.columns)
    return (changes.conj() @ changes.T).real
