"""Qudits behind real lines, integrated from Kronecker products. It uses none of hpcqc's model or signals."""

import functools

import numpy as np
from scipy.special import ndtr

TAU = 2 * np.pi


def infidelity(system, gate, duration, envelopes, steps, sizes):
    """`envelopes(times)` (C, times) is E in rad/ns, where a qudit's line carries 2·Re E, with E turning as e^{+iωt}.

    `system` has the job's keys. The gate is meant in frames at its rotation_ghz. It takes fourth-order Magnus steps.
    """
    count = len(sizes)
    frequency, kerr, rotation, essential = (
        np.broadcast_to(getattr(system, key), count)
        for key in ("frequency_ghz", "self_kerr_ghz", "rotation_ghz", "essential")
    )
    n = np.array(list(np.ndindex(*sizes))).T
    energies = TAU * ((frequency - rotation) @ n - kerr @ (n * (n - 1) / 2))
    for j, k, strength in system.cross_kerr_ghz or ():
        energies -= TAU * strength * n[j] * n[k]
    lowering = [
        functools.reduce(
            np.kron, [np.diag(np.arange(1, size) ** 0.5, 1) if j == k else np.eye(size) for j, size in enumerate(sizes)]
        )
        for k in range(count)
    ]

    def hamiltonians(times):
        drive = np.tensordot(envelopes(times) * np.exp(-1j * TAU * np.outer(rotation, times)), lowering, (0, 0))
        return drive + drive.conj().swapaxes(1, 2) + np.diag(energies)

    step = duration / steps
    early, late = (hamiltonians((np.arange(steps) + 0.5 + side * 3**0.5 / 6) * step) for side in (-1, 1))
    values, vectors = np.linalg.eigh(step / 2 * (early + late) - 1j * step**2 / 48**0.5 * (late @ early - early @ late))
    inside = np.flatnonzero((essential > n.T).all(axis=1))
    states = np.eye(len(energies))[:, inside]
    for own, basis in zip(values, vectors, strict=True):
        states = basis @ (np.exp(-1j * own)[:, None] * (basis.conj().T @ states))
    return 1 - abs(np.vdot(gate, states[inside]) / len(inside)) ** 2


def held(samples, rate_ghz, delay=0.0):
    """One line's samples as a function of time."""
    padded = np.r_[0, samples, 0]
    return lambda times: padded[np.clip(np.floor((times - delay) * rate_ghz).astype(int) + 1, 0, len(padded) - 1)]


def settled(samples, rate_ghz, bandwidth_ghz=None, delay=0.0, exponentials=(), taps=(1,)):
    """Held samples behind taps, a Gaussian and the step response 1 + Σ a·exp(−t/τ): a sum of steps in closed form."""
    heights = np.diff(np.convolve(samples, taps) / np.sum(taps), prepend=0, append=0)
    sigma = np.log(2) ** 0.5 / (TAU * bandwidth_ghz) if bandwidth_ghz else 1e-12

    def output(times):
        since = np.subtract.outer(times, delay + np.arange(len(heights)) / rate_ghz)
        step = ndtr(since / sigma)
        for amplitude, tau in exponentials:
            step += amplitude * np.exp((sigma / tau) ** 2 / 2 - since / tau) * ndtr(since / sigma - sigma / tau)
        return step @ heights

    return output


def mixer(envelope, ghz, gain=1.0, degrees=0.0):
    """I·cos(ωt) − gain·Q·sin(ωt + phase), as the part of it that turns forwards, doubled."""

    def output(times):
        values, angles = envelope(times), TAU * ghz * times
        return values.real * np.exp(1j * angles) + 1j * gain * values.imag * np.exp(1j * (angles + np.radians(degrees)))

    return output


def leaking(lines, matrix):
    return lambda times: np.array(matrix, complex) @ [line(times) for line in lines]
