"""What mpirun or srun tells a process through its environment, before MPI is running."""

import os
import subprocess
from pathlib import Path

# SLURM_NTASKS is no sign of a launcher: a plain command in a batch script sees it too.
EXACT_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_NODE_SIZES = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_RANKS_WITHOUT_SIZE = ("PMI_ID", "PALS_RANKID")  # from MPICH's -pmi-port, and from Cray's PALS
_PROCESS_MANAGER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PMI_ID", "ALPS_APP_PE", "PALS_RANKID")
# The component that Open MPI needs under an srun that sets only this variable.
_OPEN_MPI_COMPONENTS = {"PMI_RANK": "mca:pmix:s2:", "PALS_RANKID": "mca:pmix:cray:"}
LIBRARY_ADVICE = "Load an MPI module, and on a Cray cray-mpich-abi; or name the library's file in MPI4PY_LIBMPI."


def _integers(*variables: str) -> dict[str, int]:
    """Return the values of those variables that a launcher has set for this process."""
    if _is_typed_in_interactive_step():
        return {}
    return {name: int(os.environ[name]) for name in variables if os.environ.get(name, "").isdigit()}


def descends_from_interactive_step() -> bool:
    """Whether this process comes from the shell of `srun --pty bash`, whose variables count tasks that are gone."""
    return "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def _is_typed_in_interactive_step() -> bool:
    """Whether that shell ran this process directly, with no srun or mpirun between them."""
    if not descends_from_interactive_step():
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:  # The task of a later srun has no terminal.
        return False
    is_under_mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return not is_under_mpirun


def launched_size() -> tuple[str | None, int]:
    """Return the variable that implies the most processes, and that number. Without a launcher, it is (None, 1)."""
    sizes = _integers(*EXACT_SIZES, *_NODE_SIZES)
    for name, rank in _integers(*_RANKS_WITHOUT_SIZE).items():
        sizes[name] = rank + 1
    if not sizes:
        return None, 1
    variable = max(sizes, key=lambda name: sizes[name])
    return variable, sizes[variable]


def launched_rank() -> int:
    """Return this process's rank according to the launcher, or 0 without one."""
    ranks = _integers(*_PROCESS_MANAGER_RANKS, "SLURM_PROCID")
    return next(iter(ranks.values()), 0)


def launched_with_process_manager() -> bool:
    """Whether the launcher offers MPI a way to find the other ranks, which a bare srun does not."""
    return bool(_integers(*_PROCESS_MANAGER_RANKS))


def open_mpi_would_abort() -> bool:
    """Whether this is srun's pmi2 or cray_shasta with an Open MPI built without it, which would end in MPI_Init."""
    variables = _integers(*_PROCESS_MANAGER_RANKS).keys()
    needs_component = bool(variables) and variables <= _OPEN_MPI_COMPONENTS.keys()
    if "SLURM_STEP_ID" not in os.environ or not needs_component:
        return False
    try:
        listing = subprocess.run(["ompi_info", "--parsable"], capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return not any(_OPEN_MPI_COMPONENTS[name] in listing.stdout for name in variables)


def srun_plugin(library: str) -> str | None:
    """Return srun's --mpi under which this library's ranks find each other, or None if there is none."""
    if "Intel" in library:  # It has to be told of a PMI library.
        pmi_library = Path(os.environ.get("I_MPI_PMI_LIBRARY", "")).name
        if not pmi_library:
            return None
        return "pmix" if "pmix" in pmi_library else "pmi2"
    if "Open MPI" in library:
        return "pmix"
    if "CRAY" in library.upper():
        return "cray_shasta"
    return "pmi2"


def launching_advice(library: str | None) -> str:
    """Return a sentence on how to start ranks that use this library."""
    if library is None:
        return LIBRARY_ADVICE
    plugin = srun_plugin(library) or "pmi2 with Slurm's libpmi2.so in I_MPI_PMI_LIBRARY"
    return f"Use the mpirun of the MPI library that mpi4py loads, or srun --mpi={plugin}; `hpcqc doctor` names it."
