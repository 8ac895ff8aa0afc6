"""The memory at hand: what the node, `ulimit -v`, the control groups and the Slurm job allow, and who shares it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Of Open MPI, of MPICH and Intel MPI, and of Cray's launchers.
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE", "PALS_LOCAL_SIZE")
_WAITING_RANK_BYTES = 200 * 10**6


def available_memory(alone: bool = False) -> int:
    """Bytes that each rank of this node may add; or this one `alone`, while the others add none."""
    process, ranks = psutil.Process(), ranks_on_node()
    used = process.memory_info()
    held = used.rss + (ranks - 1) * (min(used.rss, _WAITING_RANK_BYTES) if alone else used.rss)
    limits = [*_control_group_limits(), *_slurm_limits()]
    on_node = min([psutil.virtual_memory().available, *(limit - held for limit in limits)])
    allowances = [on_node if alone else on_node // ranks]
    if hasattr(process, "rlimit"):
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            allowances.append(address_space - used.vms)
    return max(0, min(allowances))


def ranks_on_node() -> int:
    """By the launcher's word, since a job is checked before MPI runs."""
    return next(filter(None, map(_number, _LOCAL_SIZES)), 0) or _slurm_tasks_on_node() or 1


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _slurm_tasks_on_node() -> int:
    """From a list like 4(x2),3. In the shell of `srun --pty bash` it counts tasks that are no longer there."""
    if "SLURM_PTY_PORT" in os.environ and _number("SLURM_TASK_PID") != os.getpid():
        return 0
    node = _number("SLURM_NODEID")
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks)
    return 0


def _slurm_limits() -> list[int]:
    """For all of the job's ranks on this node. Zero stands for the whole node."""
    megabytes = _number("SLURM_MEM_PER_NODE"), _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    return [count * 2**20 for count in megabytes if count]


def _control_group_limits() -> list[int]:
    limits = []
    for file in _limit_files():
        with suppress(OSError, ValueError):  # A container hides the groups above its own, and "max" is no limit.
            limits.append(int(file.read_text()))
    return limits


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of the groups above it, under version 2 and version 1."""
    with suppress(OSError):
        for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", _OWN_GROUPS.read_text(), re.MULTILINE):
            for folder in (Path(group), *Path(group).parents):
                if not controllers:
                    yield _GROUPS / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"
