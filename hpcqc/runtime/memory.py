"""The memory at hand: what the node, `ulimit -v`, the control groups and the Slurm job allow, and who shares it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from hpcqc.runtime.mpi.launcher import descends_from_interactive_step

_PROCESS_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# These are set by Open MPI, by MPICH and Intel MPI, and by Cray's two launchers.
_NODE_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE", "PALS_LOCAL_SIZE")
_IDLE_RANK_BYTES = 200 * 10**6  # what Python and the libraries take


def available_memory(alone: bool = False) -> int:
    """Return the bytes that each rank of this node may allocate; or that this rank may, if it works `alone`."""
    process = psutil.Process()
    usage = process.memory_info()
    ranks = ranks_on_node()
    held_by_other_rank = min(usage.rss, _IDLE_RANK_BYTES) if alone else usage.rss
    held_on_node = usage.rss + (ranks - 1) * held_by_other_rank

    available: int = psutil.virtual_memory().available
    for limit in _cgroup_limits() + _slurm_limits():
        available = min(available, limit - held_on_node)
    if not alone:
        available //= ranks
    if hasattr(process, "rlimit"):  # macOS has none.
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            available = min(available, address_space - usage.vms)
    return max(0, available)


def ranks_on_node() -> int:
    """Return the number of ranks on this node according to the launcher, since a job is checked before MPI runs."""
    for variable in _NODE_SIZES:
        if ranks := _integer(variable):
            return ranks
    return _slurm_tasks_on_node() or 1


def _integer(variable: str) -> int:
    """Return an environment variable's value, or 0 if it has none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _slurm_tasks_on_node() -> int:
    """Return this node's entry in Slurm's list of tasks, in which 4(x2),3 stands for 4, 4, 3. It is 0 without one."""
    if descends_from_interactive_step():
        return 0
    node = _integer("SLURM_NODEID")
    listed_nodes = 0
    for tasks, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        listed_nodes += int(repeats or 1)
        if node < listed_nodes:
            return int(tasks)
    return 0


def _slurm_limits() -> list[int]:
    """Return Slurm's limits in bytes, for all of the job's ranks on this node. To Slurm, zero means no limit."""
    by_node = _integer("SLURM_MEM_PER_NODE")
    by_cpu = _integer("SLURM_MEM_PER_CPU") * _integer("SLURM_CPUS_ON_NODE")
    return [mebibytes * 2**20 for mebibytes in (by_node, by_cpu) if mebibytes]


def _cgroup_limits() -> list[int]:
    """Return the limits in bytes of this process's control group, and of the groups above it."""
    limits = []
    for file in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # A container hides the groups above its own, and "max" is no limit.
            limits.append(int(file.read_text()))
    return limits


def _cgroup_limit_files() -> Iterator[Path]:
    try:
        listing = _PROCESS_CGROUPS.read_text()
    except OSError:
        return
    for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", listing, re.MULTILINE):
        for folder in (Path(group), *Path(group).parents):
            if not controllers:  # version 2
                yield _CGROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"
