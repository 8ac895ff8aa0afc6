"""Hessian studies: their matrices and spectra, on any ranks, stopped and resumed."""

import itertools
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

import hpcqc
from helpers.support import JOBS, contents, distance, finish, hasty, hpcqc_command, qudit_job, slowed, start, wait_until
from hpcqc.runtime.errors import InputError
from hpcqc.search.results.hessian_study import Spectrum
from hpcqc.search.results.store.hessian_file import load_done, load_study
from hpcqc.studies.hessian import differences
from hpcqc.studies.sizes import group_size

STUDY = Path("study.h5")


@pytest.fixture(scope="module")
def swap3_matrix(swap3_path):
    return hpcqc.hessian(hpcqc.Result.load(swap3_path)).matrix


@pytest.fixture(scope="module")
def cnot_study(cnot_path):
    return hpcqc.hessian(hpcqc.Result.load(cnot_path))


@pytest.mark.xdist_group("cnot")
def test_the_papers_study(cnot_path):
    epsilons = [f"--epsilon=1e-{power}" for power in (4, 5, 6, 7)]
    figures = hpcqc_command("hessian", cnot_path, "-o", STUDY, "--json", *epsilons, ranks=2).figures()
    assert figures["symmetric_norm"] == pytest.approx(4.95e3, rel=0.15)
    assert figures["gap_after"] == 15
    assert figures["eigenvalues"][14] > 10 * figures["eigenvalues"][15]
    asymmetry = [row["antisymmetric_norm"] for row in figures["table"]]
    assert asymmetry[0] > asymmetry[1] > asymmetry[2] < asymmetry[3]
    assert figures["epsilon"] == 1e-6
    assert hpcqc_command("show", STUDY, "--json").figures() == figures

    saved = contents(STUDY)
    symmetric = (saved["matrix"] + saved["matrix"].T) / 2
    free = saved["free/mask"]
    assert np.allclose(symmetric @ saved["eigenvectors"], saved["eigenvectors"] * saved["eigenvalues"])
    assert np.allclose(saved["free/eigenvalues"][::-1], np.linalg.eigvalsh(symmetric[free][:, free]))


@pytest.mark.parametrize("system", [{}, {"system.essential": [2, 2], "system.cross_kerr_ghz": [[0, 1, 0.1]]}])
def test_matrix_equals_second_differences_of_the_objective(system):
    changes = {
        "pulse.splines": 3,
        "optimizer.max_iterations": 3,
        "pulse.max_coefficient_mhz": 2,
        "objective.tikhonov": 1,
    }
    result = hpcqc.optimize(qudit_job(system | changes, duration=20))
    value = hpcqc.Objective(result.job).value
    alpha = result.coefficients
    step = 2e-5

    def second_difference(a, b):
        ahead = value(alpha + a + b) - value(alpha + a - b)
        behind = value(alpha - a + b) - value(alpha - a - b)
        return (ahead - behind) / (2 * step) ** 2

    expected = [second_difference(a, b) for a, b in itertools.product(step * np.eye(len(alpha)), repeat=2)]
    assert distance(hpcqc.hessian(result).matrix.ravel(), expected) < 1e-6


def test_coefficients_at_a_bound_are_not_free():
    result = hpcqc.optimize(
        qudit_job({"pulse.max_coefficient_mhz": 1, "pulse.zero_ends": True, "start.amplitude_mhz": 1})
    )
    free = hpcqc.hessian(result).finished.free
    sizes = abs(result.coefficients) / result.job.problem.coefficient_limits
    assert not free[(sizes == 0) | (sizes > 0.9999)].any()
    assert free[(sizes > 0) & (sizes < 0.99)].all()
    assert (sizes > 0.9999).any()


@pytest.mark.parametrize(
    ("ranks", "per_group", "way"),
    [(1, 1, ""), (2, 1, "gather"), (5, 2, ""), (3, 9, "gather")],
)
def test_matrix_is_the_same_however_the_work_is_split(ranks, per_group, way, swap3_path, swap3_matrix):
    arguments = ("hessian", swap3_path, "-o", STUDY, "--ranks-per-group", per_group)
    hpcqc_command(*arguments, ranks=ranks, env={"HPCQC_IO": way}).succeeds()
    assert distance(contents(STUDY)["matrix"], swap3_matrix) < 1e-8
    assert list(Path().iterdir()) == [STUDY]


def test_more_ranks_than_evaluations():
    result = hpcqc.optimize(qudit_job({"pulse.splines": 3}, essential=2, gate="x"), "small.h5")
    hpcqc_command("hessian", "small.h5", ranks=2 * len(result.coefficients) + 1).succeeds()
    assert distance(contents("small-hessian.h5")["matrix"], hpcqc.hessian(result).matrix) < 1e-8


def test_default_group_size():
    large = hpcqc.Job.load(JOBS / "swap31.toml").problem
    tiny = qudit_job(essential=2, duration=20).problem
    assert group_size(None, ranks=8, tasks=1000, problem=large) == 1
    assert group_size(None, ranks=8, tasks=4, problem=large) == 2
    assert group_size(None, ranks=64, tasks=4, problem=tiny) == 1


@pytest.mark.xdist_group("cnot")
def test_a_killed_or_stopped_study_resumes_with_only_the_missing_columns(cnot_path, cnot_study, monkeypatch):
    source = slowed("hpcqc.studies.hessian.differences", "_column", 0.3) + hasty(0.1)
    command = ("-c", source, "hessian", cnot_path, "-o", STUDY, "--resume")
    epsilons = [1e-6, *np.geomspace(1e-5, 1e-3, 9)]
    process = start(*command, *(f"--epsilon={epsilon}" for epsilon in epsilons), ranks=2)
    wait_until(lambda: STUDY.exists() and load_done(STUDY).any())
    psutil.Process(process.pid).children(recursive=True)[-1].kill()
    assert finish(process).status != 0
    done = load_done(STUDY)
    Path(f".{STUDY}.left.partial").symlink_to(STUDY)  # as a kill during a write would leave
    assert not done.all()
    killed_seconds = load_study(STUDY).run["seconds"]
    assert killed_seconds > 0.3

    # A column that was torn is not done, whatever its mark says.
    with h5py.File(STUDY, "r+") as file:
        file["work/columns"][0, 5] = 1e9
    assert hpcqc_command("show", STUDY, "--json").figures()["columns_done"] == done.sum() - 1

    process = start(*command, ranks=3)
    wait_until(lambda: load_done(STUDY)[0])
    process.send_signal(signal.SIGUSR1)
    assert finish(process).status == 75
    before = load_done(STUDY)
    assert load_study(STUDY).run["seconds"] > killed_seconds + 0.3
    assert (before >= done).all()

    computed = []
    column = differences._column

    def logged_column(objective, study, number):
        computed.append(number)
        return column(objective, study, number)

    monkeypatch.setattr(differences, "_column", logged_column)
    study = hpcqc.hessian(hpcqc.Result.load(cnot_path), output=STUDY, resume=True)
    assert computed == np.flatnonzero(~before).tolist() != []
    assert distance(study.matrix, cnot_study.matrix) < 1e-8
    assert list(Path().iterdir()) == [STUDY]


def test_a_resumed_study_counts_the_seconds_of_all_its_runs(swap3_path):
    result = hpcqc.Result.load(swap3_path)
    hpcqc.hessian(result, output=STUDY, walltime=0)
    with h5py.File(STUDY, "r+") as file:
        file["summary"].attrs["seconds"] = 1000.0
    for walltime in (0, None):
        assert 1000 < hpcqc.hessian(result, output=STUDY, resume=True, walltime=walltime).summary()["seconds"] < 1500
    assert load_study(STUDY).run["seconds"] > 1000


@pytest.mark.parametrize(
    ("parts", "gap"),
    [
        ([np.geomspace(1, 3e-6, 60), np.geomspace(2e-8, 1e-10, 9)], (60, 150)),  # a large gate's
        ([np.geomspace(1, 1e-2, 15), [2e-4, 1e-4, 1e-7]], (15, 50)),  # with the drop of a second guard level
        ([[1, 0.7, 0.2]], (3, 200)),  # with no guard level
    ],
)
def test_the_gap_of_a_gauss_newton_spectrum(parts, gap):
    values = 1e4 * np.concatenate([*parts, np.zeros(20)])
    spectrum = Spectrum(np.zeros(0), np.zeros(0), values, np.ones(len(values), bool), values)
    assert spectrum.largest_gap() == pytest.approx(gap)


@pytest.mark.parametrize("epsilon", ["0", "-1e-6", "nan"])
def test_a_bad_epsilon_is_refused(epsilon, swap3_path):
    hpcqc_command("hessian", swap3_path, f"--epsilon={epsilon}").is_refused("--epsilon", "positive")


def test_another_results_study_is_not_resumed(swap3_path):
    result = hpcqc.Result.load(swap3_path)
    assert hpcqc.hessian(result, output=STUDY, walltime=0).status == "stopped" == load_study(STUDY).status
    hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", {"start.seed": 1}), "other.h5")
    hpcqc_command("hessian", "other.h5", "-o", STUDY, "--resume").is_refused("another result")
    with pytest.raises(InputError, match="a study of epsilon 1e-06"):
        hpcqc.hessian(result, output=STUDY, resume=True, epsilons=np.array([1e-5, 1e-4]))
    hpcqc_command("hessian", shutil.copy(swap3_path, "own.h5"), "-o", "own.h5", "--overwrite").is_refused(
        "input itself"
    )


@pytest.mark.xdist_group("cnot")
def test_gauss_newton_gives_the_large_eigenvalues_of_the_papers_study(cnot_path, cnot_study):
    figures = hpcqc_command("hessian", cnot_path, "--method=gauss-newton", "-o", STUDY, "--json", ranks=2).figures()
    study = load_study(STUDY)
    assert (figures["method"], figures["gap_after"], figures["negative"]) == ("gauss-newton", 15, 0)
    assert figures["eigenvalues"][:15] == pytest.approx(cnot_study.eigenvalues[:15], rel=0.02)
    assert distance(study.matrix, cnot_study.matrix) < 0.01
    assert np.allclose(study.eigenvectors.T @ study.eigenvectors, np.eye(study.eigenvectors.shape[1]), atol=1e-4)
    assert hpcqc_command("show", STUDY, "--json").figures() == figures
    assert "leaves out the guard" in hpcqc_command("show", STUDY).succeeds().stdout
    hpcqc_command("plot", STUDY, "-o", "study.png").succeeds()
    hpcqc_command("hessian", cnot_path, "-o", STUDY, "--resume").is_refused("--method gauss-newton")
    hpcqc_command("hessian", cnot_path, "--method=gauss-newton", "--epsilon=1e-6").is_refused("no differences")
