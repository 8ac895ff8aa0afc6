"""Open systems for the tests, and what QuTiP's mesolve makes of them."""

import numpy as np
import qutip

from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ
from hpcqc.search.verification.replay import replay
from oracles import dense

LOSSY = {"system.t1_us": 0.5, "system.t2_us": 0.3}
MERGING = {"target.initial_states": [0, 2], "target.final_states": [[0.6, 0], [0.8j, 1], [0, 0]]}


def qudit_operators(job):
    """Drift, lowering operators and collapse operators, from the job's keys alone."""
    system = job.settings.system
    count = len(system.rotation_ghz)
    essential, guard, frequencies, kerrs, t1 = (
        np.resize(getattr(system, key), count)
        for key in ("essential", "guard", "frequency_ghz", "self_kerr_ghz", "t1_us")
    )
    t2 = np.resize(system.t2_us or 2 * t1, count)
    sizes = (essential + guard).tolist()
    a = [qutip.expand_operator(qutip.destroy(size), sizes, k).full() for k, size in enumerate(sizes)]
    drift = sum(
        GHZ * ((frequencies[k] - system.rotation_ghz[k]) * one.T @ one - kerrs[k] / 2 * one.T @ one.T @ one @ one)
        for k, one in enumerate(a)
    )
    for j, k, strength in system.coupling_ghz or ():
        drift = drift + GHZ * strength * (a[j].T @ a[k] + a[k].T @ a[j])
    for j, k, strength in system.cross_kerr_ghz or ():
        drift = drift - GHZ * strength * a[j].T @ a[j] @ a[k].T @ a[k]
    decay = [one / np.sqrt(1e3 * t1[k]) for k, one in enumerate(a)]
    return drift, a, decay + [one.T @ one * np.sqrt(2e-3 * (1 / t2[k] - 1 / (2 * t1[k]))) for k, one in enumerate(a)]


def matrix_operators(matrices):
    lowerings = np.add(matrices["symmetric"], matrices["antisymmetric"]) / 2
    return matrices["drift"], lowerings, matrices["collapse"]


def sparse(matrix):
    return qutip.Qobj(matrix).to("csr")


def channel(job, pulse, operators):
    """ρ(0) → ρ(T), by mesolve."""
    (drift, lowerings, collapse), times = operators, np.linspace(0, job.problem.basis.duration, 8001)
    hamiltonian = [sparse(drift)]
    for lowering, values in zip(lowerings, pulse(times), strict=True):
        hamiltonian += [[sparse(lowering), values], [sparse(lowering.T), values.conj()]]
    options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6, "normalize_output": False}
    solver = qutip.MESolver(qutip.QobjEvo(hamiltonian, tlist=times), list(map(sparse, collapse)), options=options)
    return lambda matrix: solver.run(qutip.Qobj(matrix), times[[0, -1]]).final_state.full()


def mesolved(job, pulse, operators):
    apply, initial, target = (
        channel(job, pulse, operators),
        job.problem.initial.T,
        job.problem.measurement.at_end(job.problem.target.final).T,
    )
    pairs = zip(*np.triu_indices(len(initial)), strict=True)
    parts = [
        (1 + (j != k)) * (target[j].conj() @ apply(np.outer(initial[j], initial[k].conj())) @ target[k]).real
        for j, k in pairs
    ]
    return 1 - sum(parts) / len(initial) ** 2


def random_open_job(ladder=False, scheme="interaction", strength=0.05, changes=None):
    job, matrices = dense.random_job(4, 5, 3, scheme, ladder, steps=100)
    parts = np.random.default_rng(1).normal(size=(2, 2, 5, 5)) * (np.random.default_rng(2).random((2, 5, 5)) < 0.3)
    matrices["collapse"] = strength * (parts[0] + 1j * parts[1])
    return job.updated({"system.matrices": matrices} | (changes or {})), matrices


def replayed(job):
    return replay(job.problem, job.start(), Ranks())
