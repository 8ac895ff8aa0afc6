import gc
import os
import shutil
import signal
import subprocess
import tempfile

import pytest
from hypothesis import HealthCheck, settings

import hpcqc
from helpers import warm
from helpers.local_cluster import Cluster
from helpers.support import JOBS, hpcqc_command

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

gc.set_threshold(500_000)  # as the command does
# A shell starts a background job with Ctrl-C ignored, and the processes under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The tests run more ranks than there are cores, and a waiting rank should not spin.
os.environ.update(OMPI_MCA_mpi_yield_when_idle="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
# After a non-zero exit, Open MPI would give the ranks a second or two that they do not need.
os.environ.update(OMPI_MCA_odls_base_sigkill_timeout="0")
warm.usual_environment()


def pytest_configure(config):
    config.addinivalue_line("markers", "without_kernels: does not wait for the kernels to be compiled")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI has every dependency, so a skip there hides a fault. Only the reference data may be absent."""
    report = yield
    if report.skipped and os.environ.get("CI") and "reference" not in item.fixturenames:
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session")
def compiled():
    """So that no test sees the note about compiling."""
    for name in ("cnot", "two-qubit-cnot"):
        hpcqc.Objective(hpcqc.Job.load(JOBS / f"{name}.toml"))


@pytest.fixture(autouse=True)
def with_kernels(request):
    """The tests that need none of ours use the second core while the first compiles."""
    if not request.node.get_closest_marker("without_kernels"):
        request.getfixturevalue("compiled")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def swap3_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("swap3") / "swap3.h5"
    hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml"), path)
    return path


@pytest.fixture(scope="session")
def cnot_path(tmp_path_factory, compiled):
    """The paper's CNOT, by IPOPT on two ranks."""
    pytest.importorskip("cyipopt")
    path = tmp_path_factory.mktemp("cnot") / "cnot.h5"
    hpcqc_command("optimize", JOBS / "cnot.toml", "-o", path, ranks=2).succeeds()
    return path


@pytest.fixture(scope="module")
def cluster():
    if os.geteuid() != 0 or shutil.which("slurmctld") is None:
        pytest.skip("starting Slurm needs root, and the packages that .ci/run installs")
    # munged wants every folder above its socket to be open to all, and pytest's are not.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        patch.setenv("OMPI_MCA_btl", "^tcp,openib,uct,ofi")
        patch.setenv("OMPI_MCA_pml", "ob1")
        started = Cluster(folder)
        try:
            started.control("start")
            yield started
        finally:
            started.control("stop")


@pytest.fixture(scope="session")
def mpich(tmp_path_factory):
    """The variables under which this environment, built for Open MPI, runs on MPICH."""
    if shutil.which("mpicc.mpich") is None:
        pytest.skip("MPICH is among the packages that .ci/run installs")
    folder = tmp_path_factory.mktemp("mpich")
    library = subprocess.check_output(["mpicc.mpich", "-print-file-name=libmpich.so.12"], text=True).strip()
    (folder / "libmpi.so.12").symlink_to(library)  # the name that mpi4py's wheel knows
    (folder / "mpirun").symlink_to(shutil.which("mpirun.mpich"))
    (folder / "hydra_pmi_proxy").symlink_to(shutil.which("hydra_pmi_proxy"))
    return {
        "PATH": f"{folder}:{os.environ['PATH']}",
        "LD_LIBRARY_PATH": str(folder),
        "MPI4PY_LIBMPI": "libmpi.so.12",
        "HPCQC_IO": "gather",  # h5py is linked to Open MPI.
        "UCX_TLS": "self,sm",
    }
