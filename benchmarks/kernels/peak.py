"""The core's FMA peak: twelve independent chains of multiply-adds, held in registers."""

from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH, Records, aligned_zeros, load, row_type, store

_WIDTH = 4 * REGISTER_WIDTH
_REPEATS = 4_000_000
FLOPS = 2 * 3 * _WIDTH * _REPEATS


@kernel
def _chains(rows: Records, factor: float, term: float) -> None:
    a, b, c = load(rows[0]), load(rows[1]), load(rows[2])
    for _ in range(_REPEATS):
        a, b, c = a * factor + term, b * factor + term, c * factor + term
    store(rows[0], a + b + c)


def burn() -> None:
    """Do FLOPS flops, as fast as the core can."""
    _chains(aligned_zeros((3,), row_type(_WIDTH)), 0.999, 1.0)
