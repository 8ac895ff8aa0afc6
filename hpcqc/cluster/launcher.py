"""What mpirun or srun tells a process through its environment, before MPI is running."""

import os
import subprocess

# SLURM_NTASKS is no sign of a launcher: a plain command in a batch script sees it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_MANAGED_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "ALPS_APP_PE")


def _numbers(variables: tuple[str, ...]) -> dict[str, int]:
    return {name: int(os.environ[name]) for name in variables if os.environ.get(name, "").isdigit()}


def launched_size() -> tuple[str | None, int]:
    """The variable that claims the most processes, and how many."""
    sizes = _numbers(_SIZES)
    largest = max(sizes, key=sizes.__getitem__, default=None)
    return largest, sizes[largest] if largest else 1


def launched_with_process_manager() -> bool:
    """Whether the launcher offers MPI a way to find the other ranks, which a bare srun does not."""
    return bool(_numbers(_MANAGED_RANKS))


def open_mpi_would_abort() -> bool:
    """Whether this is `srun --mpi=pmi2` with an Open MPI built without it, which would end inside MPI_Init."""
    if "SLURM_STEP_ID" not in os.environ or list(_numbers(_MANAGED_RANKS)) != ["PMI_RANK"]:
        return False
    try:
        listing = subprocess.run(["ompi_info", "--parsable"], capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return "mca:pmix:s2:" not in listing.stdout


def launched_rank() -> int:
    return next(iter(_numbers((*_MANAGED_RANKS, "SLURM_PROCID")).values()), 0)
