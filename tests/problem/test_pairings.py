"""The pairings of a target, a cost, a signal and dynamics that pairings.py lists."""

import numpy as np
import pytest

from helpers import pairings
from helpers.support import BUSY, ROOT, distance, script
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective


@pytest.mark.parametrize(("target", "dynamics"), pairings.ENDS)
def test_the_gradient_agrees_with_differences_and_the_sweep_with_the_replay(target, dynamics):
    for name, job in pairings.jobs(target, dynamics):
        objective, start = DiscreteObjective(job.problem, Ranks()), job.start()
        terms, gradient = objective.terms_and_gradient(start)
        step = 1e-5 * np.random.default_rng(0).normal(size=len(start))
        ahead, behind = (objective.terms(start + sign * step).objective for sign in (1, -1))
        assert abs((ahead - behind) / 2 - gradient @ step) < 1e-6 * 1e-5 * np.linalg.norm(gradient), name
        assert terms.objective > terms.discrete_infidelity, name

        played = replay(job.problem, start, Ranks())
        swept = played.swept or played
        assert terms.nominal == pytest.approx(swept.infidelity, abs=1e-3), name
        noise = played.figures.get("noise_infidelity", 0.0)
        if "first order" not in dynamics:
            assert terms.loss == pytest.approx(noise, rel=0.01), name


def test_three_ranks_agree_with_one():
    source = "import numpy; from helpers import pairings; from mpi4py import MPI; values = pairings.objectives()\n"
    source += "MPI.COMM_WORLD.rank or numpy.savez('three.npz', **values)"
    script(source, ranks=3, env=BUSY[3] | {"PYTHONPATH": f"{ROOT / 'tests'}:{ROOT}"}).succeeds()
    with np.load("three.npz") as three:
        assert [name for name, alone in pairings.objectives().items() if not distance(three[name], alone) < 1e-10] == []


@pytest.mark.parametrize(("target", "dynamics"), pairings.REFUSED)
def test_a_pairing_with_no_meaning_is_refused_by_name(target, dynamics):
    with pytest.raises(InputError, match=pairings.REFUSED[target, dynamics]):
        pairings.job(target, dynamics)


@pytest.mark.parametrize("target", [target for target, dynamics in pairings.ENDS if dynamics == "closed"])
def test_on_an_ensemble_the_gradient_is_exact_and_newtons_residuals_point_downhill(target):
    changes = {"robust.frequency_khz": 3000, "robust.amplitude_percent": 5, "objective.guard_weights": [0] * 5}
    job = pairings.job(target, "closed", **changes, **{"target.frame": "lab"})
    objective, start = DiscreteObjective(job.problem, Ranks()), job.start()
    gradient = objective.terms_and_gradient(start)[1]
    steps = 1e-6 * np.random.default_rng(0).normal(size=(8, len(start)))
    changes = [
        (objective.terms(start + step).objective - objective.terms(start - step).objective) / 2 for step in steps
    ]
    assert distance(steps @ gradient, changes) < 1e-6

    if not job.problem.target.knows_perfect_states:
        return
    linearization = Linearization(objective, Ranks())
    linearization.move_to(start)
    slopes = -linearization.preimage(linearization.residuals(start)).T.ravel()
    assert slopes @ gradient > 0.95 * np.linalg.norm(slopes) * np.linalg.norm(gradient)


@pytest.mark.parametrize("target", [target for target, dynamics in pairings.ENDS if dynamics == "closed"])
def test_a_target_reads_only_the_levels_of_its_support(target):
    target = pairings.job(target, "closed").problem.target
    states = np.linalg.qr(np.random.default_rng(0).normal(size=(*target.initial.shape, 2)) @ [1, 1j])[0][None]
    within = states * target.support[:, None]
    assert target.match(within).fidelities == pytest.approx(target.match(states).fidelities, abs=1e-12)
