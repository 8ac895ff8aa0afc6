"""What mpirun or srun tells a process through its environment, before MPI is running."""

import os
import subprocess
from pathlib import Path

# SLURM_NTASKS is no sign of a launcher: a plain command in a batch script sees it too.
EXACT_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_SIZES = (*EXACT_SIZES, "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_RANKS_WITHOUT_SIZE = ("PMI_ID", "PALS_RANKID")  # of MPICH's -pmi-port, and of Cray's PALS
_MANAGED_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PMI_ID", "ALPS_APP_PE", "PALS_RANKID")
# The component that Open MPI needs under an srun that gives only this rank.
_OPEN_MPI_COMPONENTS = {"PMI_RANK": "mca:pmix:s2:", "PALS_RANKID": "mca:pmix:cray:"}
_OF_MPIRUN = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"}
LIBRARY_ADVICE = "Load an MPI module, and on a Cray cray-mpich-abi; or name the library's file in MPI4PY_LIBMPI."


def _numbers(variables: tuple[str, ...]) -> dict[str, int]:
    if _is_typed_in_a_step():
        return {}
    return {name: int(os.environ[name]) for name in variables if os.environ.get(name, "").isdigit()}


def _is_typed_in_a_step() -> bool:
    """In the shell of `srun --pty bash`, the step's variables count tasks that are no longer there.

    A task of a later srun inherits the first of these signs, but has no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return not _OF_MPIRUN & os.environ.keys()


def launched_size() -> tuple[str | None, int]:
    """The variable that claims the most processes, and how many there are at least."""
    sizes = _numbers(_SIZES) | {name: rank + 1 for name, rank in _numbers(_RANKS_WITHOUT_SIZE).items()}
    largest = max(sizes, key=sizes.__getitem__, default=None)
    return largest, sizes[largest] if largest else 1


def launched_with_process_manager() -> bool:
    """Whether the launcher offers MPI a way to find the other ranks, which a bare srun does not."""
    return bool(_numbers(_MANAGED_RANKS))


def open_mpi_would_abort() -> bool:
    """Whether this is srun's pmi2 or cray_shasta with an Open MPI built without it, which would end in MPI_Init."""
    offered = _numbers(_MANAGED_RANKS).keys()
    if "SLURM_STEP_ID" not in os.environ or not offered or offered - _OPEN_MPI_COMPONENTS.keys():
        return False
    try:
        listing = subprocess.run(["ompi_info", "--parsable"], capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return not any(_OPEN_MPI_COMPONENTS[name] in listing.stdout for name in offered)


def srun_plugin(library: str) -> str | None:
    """The --mpi under which this library's ranks find each other. Intel's needs to be told of a PMI library."""
    if "Intel" in library:
        named = Path(os.environ.get("I_MPI_PMI_LIBRARY", "")).name
        return None if not named else "pmix" if "pmix" in named else "pmi2"
    return "pmix" if "Open MPI" in library else "cray_shasta" if "CRAY" in library.upper() else "pmi2"


def launching_advice(library: str | None) -> str:
    if library is None:
        return LIBRARY_ADVICE
    plugin = srun_plugin(library) or "pmi2 with Slurm's libpmi2.so in I_MPI_PMI_LIBRARY"
    return f"Use the mpirun of the MPI library that mpi4py loads, or srun --mpi={plugin}; `hpcqc doctor` names it."


def launched_rank() -> int:
    return next(iter(_numbers((*_MANAGED_RANKS, "SLURM_PROCID")).values()), 0)
