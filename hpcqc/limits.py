"""The stated limits on sizes, and the memory at hand. Each is checked before anything is allocated."""

import os
from pathlib import Path

import psutil

from hpcqc.errors import InputError

MAX_LEVELS = 2**26  # which the kernels' indices can count; memory runs out first
MAX_STEPS = 1_000_000_000
MAX_COEFFICIENTS = 1_000_000
MAX_SAMPLES = 20_000_000
MAX_PARAMETERS = 64
MAX_CASES = 100_000
MAX_TEXT_BYTES = 64 * 2**20
MAX_ARRAY_BYTES = 2 * 2**30


def require_at_most(count: float, limit: int, what: str, fix: str) -> None:
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else "far too many"
        raise InputError(f"{shown} {what} are more than the limit of {limit:,}. {fix}")


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def require_memory(needed: float, what: str, fix: str) -> None:
    """Refuse work of `needed` bytes that this process could not hold."""
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{what} needs {describe_bytes(needed)} of memory, and {describe_bytes(available)} are at hand. {fix}"
        )


def available_memory() -> int:
    """Bytes: the least of what the node, `ulimit -v`, the control group and the Slurm job allow."""
    allowances = [psutil.virtual_memory().available]
    process = psutil.Process()
    used = process.memory_info()
    if hasattr(process, "rlimit"):
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            allowances.append(address_space - used.vms)
    allowances += [limit - used.rss for limit in _control_group_limits()]
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdigit() and int(megabytes) > 0:
        allowances.append(int(megabytes) * 2**20 - used.rss)
    return max(0, min(allowances))


def _control_group_limits() -> list[int]:
    """The memory.max of this process's control group and of those above it."""
    root = Path("/sys/fs/cgroup")
    try:
        group = root / Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        files = [folder / "memory.max" for folder in (group, *group.parents) if folder.is_relative_to(root)]
        limits = [file.read_text().strip() for file in files if file.exists()]
    except OSError:
        return []
    return [int(limit) for limit in limits if limit.isdigit()]
