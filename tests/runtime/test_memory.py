"""The memory at hand, under made-up control groups and Slurm variables."""

import types
from pathlib import Path

import psutil
import pytest

from hpcqc.runtime import memory as allowance
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import require_memory
from hpcqc.runtime.memory import available_memory

MB = 2**20


@pytest.fixture(autouse=True)
def node(monkeypatch, tmp_path):
    """64,000 MB are free, and a process holds 100."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=64_000 * MB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: types.SimpleNamespace(rss=100 * MB, vms=0))
    monkeypatch.setattr(allowance, "_PROCESS_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(allowance, "_CGROUP_ROOT", tmp_path)


@pytest.mark.parametrize(
    ("variables", "each", "alone"),
    [
        ("", 64_000, 64_000),
        ("OMPI_COMM_WORLD_LOCAL_SIZE=4", 16_000, 64_000),
        ("SLURM_MEM_PER_NODE=0 MPI_LOCALNRANKS=8", 8000, 64_000),
        ("SLURM_MEM_PER_NODE=8000 SLURM_TASKS_PER_NODE=4", 7900, 7900),
        ("SLURM_MEM_PER_NODE=8000 SLURM_STEP_TASKS_PER_NODE=4(x2),2 SLURM_NODEID=1", 1900, 7600),
        ("SLURM_MEM_PER_NODE=8000 SLURM_STEP_TASKS_PER_NODE=4(x2),2 SLURM_NODEID=2", 3900, 7800),
        ("SLURM_MEM_PER_NODE=8000 SLURM_STEP_TASKS_PER_NODE=4 SLURM_PTY_PORT=1 SLURM_TASK_PID=1", 7900, 7900),
        ("SLURM_MEM_PER_CPU=500 SLURM_CPUS_ON_NODE=8 SLURM_STEP_TASKS_PER_NODE=1 MPI_LOCALNRANKS=4", 900, 3600),
    ],
)
def test_the_ranks_of_a_node_share_its_allowance(variables, each, alone, monkeypatch):
    for setting in variables.split():
        monkeypatch.setenv(*setting.split("="))
    assert (available_memory(), available_memory(alone=True)) == (each * MB, alone * MB)


@pytest.mark.parametrize(
    ("groups", "limit", "unlimited"),
    [
        ("0::/job/task", "job/memory.max", "max"),
        ("5:cpu:/\n4:hugetlb,memory:/job/task\n0::/", "memory/job/memory.limit_in_bytes", "9223372036854771712"),
        ("4:memory:/hidden/by/the/container", "memory/memory.limit_in_bytes", "9223372036854771712"),
    ],
)
def test_a_control_group_of_either_version_limits_all_its_ranks(groups, limit, unlimited, monkeypatch, tmp_path):
    task = (tmp_path / limit).parent / "task"
    task.mkdir(parents=True)
    (task / Path(limit).name).write_text(f"{unlimited}\n")
    (tmp_path / limit).write_text(f"{2000 * MB}\n")
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    assert available_memory() == 400 * MB
    require_memory(1e9, "this", "Do less.", alone=True)
    with pytest.raises(InputError, match=r"419 MB are at hand for each of the 4 ranks on a node\. Do less"):
        require_memory(1e9, "this", "Do less.")
