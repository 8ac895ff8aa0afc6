"""A user's Python function of the final states: how it is called, checked and sent to other ranks.

Its code is never stored or sent. What it returns for some fixed trial states is its *fingerprint*, which tells whether
two jobs have the same function.
"""

import itertools
import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, MaskArray, RealArray

InfidelityFunction = Callable[[ComplexArray], Any]

_ROUND_OFF = 1e-6  # of an infidelity that is computed in single precision
_SLOPE_TOLERANCE = 0.01  # The usual mistakes are a sign, a conjugate or a factor.

# Every checked function that this process still holds, in the order of their making.
_LIVE: "weakref.WeakValueDictionary[int, UserFunction]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


@dataclass(frozen=True, eq=False)
class UserFunction:
    """f(final) -> (infidelity, slope), for states (n, E)."""

    function: InfidelityFunction | None  # None in a process that was never given it
    is_shown: MaskArray  # (n,) the levels whose amplitudes it is given. The others' are zero.
    columns: int
    fingerprint: RealArray

    @classmethod
    def checked(cls, function: InfidelityFunction, is_shown: MaskArray, columns: int) -> Self:
        """Try the function on the trial states, and refuse it unless its slope agrees with its values."""
        trials = _trial_states(is_shown, columns)
        for states, direction in itertools.pairwise(trials):
            _require_true_slope(function, states, direction, is_shown)
        fingerprint = _fingerprint(function, trials)
        require_not_negative(fingerprint.min())
        checked = cls(function, is_shown, columns, fingerprint)
        _LIVE[next(_NUMBERS)] = checked
        return checked

    def require(self) -> InfidelityFunction:
        if self.function is None:
            raise InputError(
                "target.function: this needs the job's Python function, and a file never holds code. "
                "Give it again from Python, as in hpcqc.Result.load(path, function=f)."
            )
        return self.function

    def __call__(self, shown: ComplexArray) -> tuple[float, ComplexArray]:
        """The infidelity and its slope, from and for the amplitudes on just the levels that are shown."""
        states = np.zeros((len(self.is_shown), self.columns), complex)
        states[self.is_shown] = shown
        infidelity, slope = _called(self.require(), states)
        return infidelity, slope[self.is_shown]

    def __reduce__(self) -> tuple[Any, ...]:
        """A lambda or a closure cannot be pickled. But every rank runs the user's script, and so has its own copy."""
        return _among_live, (_name(self.function), self.is_shown, self.columns, self.fingerprint)


def require_not_negative(infidelity: float) -> None:
    """Refuse what the function gave for states of the norm 1, if it is below zero by more than round-off."""
    if infidelity < -_ROUND_OFF:
        raise InputError(
            f"target.function: returned the infidelity {infidelity:.3g}, which would meet any goal. "
            "Shift it, so that perfect states give 0 and all others more."
        )


def _among_live(name: str | None, is_shown: MaskArray, columns: int, fingerprint: RealArray) -> UserFunction:
    """The latest function of this process with that name and fingerprint, or a placeholder if it has none."""
    trials = _trial_states(is_shown, columns)
    for candidate in reversed(list(_LIVE.values())):
        function = candidate.function
        if function is None or _name(function) != name:
            continue
        with suppress(Exception):  # Another closure of that name may be meant for states of another shape.
            if np.allclose(_fingerprint(function, trials), fingerprint, rtol=0, atol=_ROUND_OFF):
                twin = UserFunction(function, is_shown, columns, fingerprint)
                _LIVE[next(_NUMBERS)] = twin
                return twin
    return UserFunction(None, is_shown, columns, fingerprint)


def _name(function: InfidelityFunction | None) -> str | None:
    return None if function is None else getattr(function, "__qualname__", type(function).__qualname__)


def _trial_states(is_shown: MaskArray, columns: int) -> ComplexArray:
    """Three sets (3, n, E) of random unit states. RandomState draws the same ones in every release of NumPy."""
    real, imaginary = np.random.RandomState(0).normal(size=(2, 3, np.count_nonzero(is_shown), columns))
    states = np.zeros((3, len(is_shown), columns), complex)
    states[:, is_shown] = real + 1j * imaginary
    return np.asarray(states / np.linalg.norm(states, axis=1, keepdims=True))


def _fingerprint(function: InfidelityFunction, trials: ComplexArray) -> RealArray:
    """The values on the trial states, rounded so that they are the same on another processor."""
    return np.round([_called(function, states)[0] for states in trials], 7)


def _called(function: InfidelityFunction, states: ComplexArray) -> tuple[float, ComplexArray]:
    """What the function returns for the states, once that is checked. It gets a copy, which it may change."""
    returned = function(states.copy())
    shape = states.shape
    try:
        if not isinstance(returned, tuple | list):
            raise TypeError
        value, slope = (np.asarray(part, complex) for part in returned)
    except (TypeError, ValueError):
        raise InputError(
            f"target.function: returned {' '.join(repr(returned).split())[:60]}. "
            f"Return a pair: the infidelity, and its slope as an array of the states' shape, {shape}."
        ) from None
    if value.ndim:
        raise InputError(f"target.function: returned an infidelity of the shape {value.shape}. Return one number.")
    if slope.shape != shape:
        raise InputError(
            f"target.function: returned a slope of the shape {slope.shape}, for states of the shape {shape}. "
            "Return one entry for each amplitude, with the guard levels' too."
        )
    for part, numbers in (("an infidelity", value), ("a slope", slope)):
        if not np.isfinite(numbers).all():
            raise InputError(
                f"target.function: returned {part} that is NaN or infinite, for finite states. "
                "Guard its divisions, roots and logarithms."
            )
    if abs(value.imag) > _ROUND_OFF:
        raise InputError(f"target.function: returned the complex infidelity {value:.3g}. Return a real number.")
    return float(value.real), slope


def _require_true_slope(
    function: InfidelityFunction, states: ComplexArray, direction: ComplexArray, is_shown: MaskArray
) -> None:
    """Compare the slope with central differences, along a random direction and along the slope itself."""
    slope = _called(function, states)[1] * is_shown[:, None]
    size = float(np.linalg.norm(slope))
    directions = [slope / size] if size > _ROUND_OFF else []
    directions.append(direction / np.linalg.norm(direction))
    typical = size / math.sqrt(2 * slope.size)  # along a random direction
    for heading in directions:
        claimed = float(np.vdot(slope, heading).real)
        allowed = _SLOPE_TOLERANCE * max(abs(claimed), typical, _ROUND_OFF)
        # Single precision needs the long step, and a steep function the short one.
        measured = [_difference(function, states, heading, step) for step in (1e-2, 1e-4, 1e-6)]
        if all(abs(rate - claimed) > allowed for rate in measured):
            raise InputError(
                f"target.function: the slope is not that of the infidelity. Along one change of the states it gives "
                f"the rate {claimed:.4g}, where the infidelity changes at {measured[1]:.4g}. Return ∂/∂Re + i·∂/∂Im: "
                "for |z|², that is 2z."
            )


def _difference(function: InfidelityFunction, states: ComplexArray, heading: ComplexArray, step: float) -> float:
    ahead = _called(function, states + step * heading)[0]
    behind = _called(function, states - step * heading)[0]
    return (ahead - behind) / (2 * step)
