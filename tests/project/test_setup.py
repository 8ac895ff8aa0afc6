"""What tools/setup chooses to build, with the real compilers and libraries of two MPIs, and a stub for Python."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from helpers.stubs import stub
from helpers.support import ROOT, finish, start

# As the interpreter, it makes a .venv of itself. There it loads Open MPI, as mpi4py's wheel does, and logs pip.
PYTHON = """
case "$*" in
  "-m venv"*) mkdir -p .venv/bin && cp "$0" .venv/bin/python && rm -f asked ;;
  "-m pip"*) echo "$HDF5_PKGCONFIG_NAME $HDF5_DIR $*" >>asked ;;
  *mpi4py*) realpath "$(pkg-config --variable=libdir ompi)/libmpi.so" ;;
esac
"""


@pytest.fixture
def setup(mpich):
    """Runs it in a scratch folder, and gives what it said and what pip was asked."""
    shutil.copytree(ROOT / "tools", "tools")
    Path("pyproject.toml").touch()
    stub("tools/apt-install", 'echo "apt: $*"')
    stub("tools/launch", "")
    python = stub("python", PYTHON)
    Path("bin").mkdir()

    def run(mpi, **variables):
        Path("bin/mpicc").unlink(missing_ok=True)
        Path("bin/mpicc").symlink_to(shutil.which(f"mpicc.{mpi}"))
        variables |= {"PYTHON": str(python), "PATH": f"{Path.cwd()}/bin:{os.environ['PATH']}"}
        said = finish(start("tools/setup", python="bash", env=variables)).succeeds().stderr
        return said, Path("asked").read_text()

    return run


def test_the_libraries_follow_mpicc_and_a_change_of_it_builds_again(setup):
    said, asked = setup("openmpi")
    assert all(word in asked for word in ("hdf5-openmpi", "petsc4py", "cyipopt"))
    assert "mpi4py" not in asked
    assert "without" not in said
    assert setup("openmpi")[0] == ""

    said, asked = setup("mpich")
    assert all(word in asked for word in ("hdf5-mpich", "--no-binary mpi4py"))
    assert not any(word in asked for word in ("hdf5-openmpi", "petsc4py"))
    assert "PETSc is linked to libmpi.so.40, but mpicc to libmpich.so.12" in said
    assert "openmpi" not in said  # Installing it would take mpicc over.


def test_an_ipopt_and_an_hdf5_of_another_mpi_are_left_out(setup):
    folder = subprocess.check_output(["pkg-config", "--libs-only-L", "hdf5-openmpi"], text=True).split()[0]
    Path("hdf5").mkdir()
    Path("hdf5/lib").symlink_to(folder.removeprefix("-L"))
    Path("ipopt.pc").write_text("Name: ipopt\nDescription: with a parallel MUMPS\nVersion: 3.14\nRequires: ompi-c\n")
    variables = {"HDF5_DIR": f"{Path.cwd()}/hdf5", "PKG_CONFIG_PATH": str(Path.cwd())}
    said, asked = setup("mpich", **variables)
    assert not any(word in asked for word in ("h5py", "cyipopt"))
    assert all(f"{name} is linked to libmpi.so.40" in said for name in ("IPOPT", variables["HDF5_DIR"]))
    assert all(word in setup("openmpi", **variables)[1] for word in ("h5py", "cyipopt"))
