"""The stated limits on sizes, and the memory at hand. Each is checked before anything is allocated."""

import math

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.memory import available_memory, ranks_on_node

MAX_LEVELS = 2**26  # which the kernels' indices can count; memory runs out first
MAX_RESTING_LEVELS = 50_000  # of a flux pulse's check, which three qubits with two couplers stay under
MAX_STEPS = 1_000_000_000
MAX_COEFFICIENTS = 1_000_000
MAX_SAMPLES = 20_000_000
MAX_PARAMETERS = 64
# A fit to counts raises whole propagators to powers, or whole channels if the system is open.
MAX_FITTED_LEVELS = 256
MAX_FITTED_OPEN_LEVELS = 32
MAX_REPEATS = 1_000_000
MAX_CASES = 100_000
MAX_TEXT_BYTES = 64 * 2**20
MAX_ARRAY_BYTES = 2 * 2**30


def require_at_most(count: float, limit: int, what: str, fix: str) -> None:
    """Refuse a count above its limit. `what` is a plural noun, and `fix` a sentence."""
    if math.isnan(count) or count >= 1e15:  # The caller may have stopped counting, or have overflowed.
        raise InputError(f"the number of {what} is far above the limit of {limit:,}. {fix}")
    if count > limit:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {limit:,}. {fix}")


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def require_memory(needed: float, what: str, fix: str, alone: bool = False) -> None:
    """Refuse work of `needed` bytes that each rank could not hold; or this one, if it does the work `alone`."""
    available = available_memory(alone)
    if needed > available:
        ranks = 1 if alone else ranks_on_node()
        shared = f" for each of the {ranks} ranks on a node" if ranks > 1 else ""
        raise InputError(
            f"{what} needs {describe_bytes(needed)} of memory, and {describe_bytes(available)} are at hand{shared}. "
            + fix
        )


def require_array_size(size: int) -> None:
    """Refuse to read an array of `size` bytes that is above the limit, or too large for the memory at hand."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"holds an array above the limit of {describe_bytes(MAX_ARRAY_BYTES)}. "
            "Give a large system as sparse matrices, through Job.from_dict."
        )
    if size > MAX_ARRAY_BYTES / 100:  # For small arrays, asking for the free memory would take longer than reading.
        require_memory(3 * size, "reading it", "Ask for more memory, or use sparse matrices.", alone=True)
