"""A job's Kerr oscillators, integrated by SciPy. It reads the job's keys, and none of hpcqc's model."""

import cmath
import itertools
from math import prod

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

TAU = 2 * np.pi


def infidelities(result, gate, more=0, rotating_wave=True, offsets=({},), coupling=1.0, initial=None):
    """One for each of the offsets, which map keys of [robust] to a value for each qudit.

    `gate` has the images of the essential states, or of those that `initial` lists.
    """
    system, target = result.job.settings.system, result.job.settings.target
    count, duration = len(system.rotation_ghz), target.duration_ns
    assert all(circuit.kind == "oscillator" for circuit in system.circuit)

    def each(values):
        return list(values) * (count // len(values))

    essential = each(system.essential)
    sizes = [size + guard + more for size, guard in zip(essential, each(system.guard), strict=True)]
    n = np.array(list(np.ndindex(*sizes))).T
    a = [
        sparse.kron(sparse.kron(sparse.eye(prod(sizes[:k])), lowering), sparse.eye(prod(sizes[k + 1 :]))).tocsr()
        for k, lowering in enumerate(sparse.diags(np.arange(1, size) ** 0.5, 1) for size in sizes)
    ]
    energies = np.zeros(n.shape[1])
    for k in range(count):
        if system.transitions_ghz:
            ladder = list(each(system.transitions_ghz)[k])
            while len(ladder) < sizes[k]:
                ladder.append(2 * ladder[-1] - ladder[-2])
        else:
            ladder = each(system.frequency_ghz)[k] - each(system.self_kerr_ghz)[k] * np.arange(sizes[k])
        energies += TAU * np.r_[0, np.cumsum(ladder)][n[k]]
    hopping = sparse.csr_array((len(energies),) * 2)
    for j, k, strength in system.cross_kerr_ghz or ():
        energies -= TAU * coupling * strength * n[j] * n[k]
    for j, k, strength in system.coupling_ghz or ():
        pair = a[j].T @ a[k] + a[j] @ a[k].T if rotating_wave else (a[j] + a[j].T) @ (a[k] + a[k].T)
        hopping += TAU * coupling * strength * pair
    rotations = TAU * np.array(system.rotation_ghz)

    def offset(key):
        return np.array([np.broadcast_to(one.get(key, 0.0), count) for one in offsets]).T

    shifts = TAU * 1e-6 * (n.T @ offset("frequency_khz") - (n * (n - 1) / 2).T @ offset("self_kerr_khz"))
    labels = np.flatnonzero((essential > n.T).all(axis=1))
    states = np.repeat(np.eye(len(energies), dtype=complex)[:, None, labels], len(offsets), axis=1)
    for device in range(len(offsets)) if target.basis == "dressed" else ():
        vectors = np.linalg.eigh(np.diag(energies + shifts[:, device]) + hopping.toarray())[1]
        vectors = vectors[:, abs(vectors[labels]).argmax(axis=1)]
        states[:, device] = vectors * np.sign(vectors[labels, range(len(labels))])
    turns = np.exp(-1j * duration * (rotations @ n)[labels] * (target.frame == "rotating"))
    if result.phases:
        turns = turns * np.exp(1j * np.array([sum(picked) for picked in itertools.product(*result.phases)]))
    wanted, begin = states @ (turns[:, None] * gate), states[..., initial or slice(None)]

    times = np.linspace(0, duration, result.pulse.basis.sample_count(150))
    cubics, gains = CubicSpline(times, result.pulse(times).T).c, 1 + offset("amplitude_percent") / 100
    # The right-hand side runs a million times in the tests, so all that it can be spared is done here.
    cubics, spacing, shape = np.moveaxis(cubics, 0, -1).copy(), times[1], (len(energies), -1)
    gains, shifts = (-1j * np.repeat(one, begin.shape[2], axis=1) for one in (gains, shifts))
    hopping = -1j * hopping if hopping.nnz else None
    is_small = len(energies) <= 40  # where the sparse products' overhead would be all of the time
    if is_small:
        hopping, *a = (one if one is None else one.toarray() + 0j for one in (hopping, *a))
    ups = [lowering.T.copy() if is_small else lowering.T.tocsr() for lowering in a]

    def slope(time, flat):
        phases = np.exp(-1j * time * energies)[:, None]
        psi = phases * flat.view(complex).reshape(shape)
        change = shifts * psi
        if hopping is not None:
            change += hopping @ psi
        piece = min(int(time / spacing), len(cubics) - 1)
        x = time - times[piece]
        for lowering, raising, (c3, c2, c1, c0), rotation, gain in zip(
            a, ups, cubics[piece].tolist(), rotations, gains, strict=True
        ):
            drive = (((c3 * x + c2) * x + c1) * x + c0) * cmath.exp(1j * rotation * time)
            drive = drive if rotating_wave else 2 * drive.real
            if is_small:
                change += gain * ((drive * lowering + drive.conjugate() * raising) @ psi)
            else:
                change += gain * (drive * (lowering @ psi) + drive.conjugate() * (raising @ psi))
        change *= phases.conj()
        return change.ravel().view(float)

    # SciPy is quicker with real numbers. Its norm then averages over twice as many, which the 0.7 makes up for.
    real = begin.ravel().view(float)
    end = solve_ivp(slope, (0, duration), real, "DOP853", [duration], rtol=0.7e-9, atol=0.7e-10).y.ravel().view(complex)
    final = np.exp(-1j * energies * duration)[:, None, None] * end.reshape(begin.shape)
    overlaps = abs((wanted.conj() * final).sum(axis=(0, 2))) ** 2
    return 1 - overlaps / (abs(final) ** 2).sum(axis=(0, 2)) / final.shape[2]


def infidelity(result, **options):
    """For the gate or the transfer of the result's own job."""
    target, essential = result.job.problem.target, result.job.problem.system.essential
    initial = abs(target.initial[essential]).argmax(axis=0).tolist()
    found = infidelities(result, target.final[essential], initial=initial, **options)
    return found if "offsets" in options else found[0]
