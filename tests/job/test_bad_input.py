"""Bad input gets exit 2 and one message with the cause and the fix, and loses nothing."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcqc
from helpers.support import JOBS, ROOT, hpcqc_command, qudit_tables, script
from hpcqc.commands.cli.commands import commands
from hpcqc.job.schema.validation import KEYS
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.hdf5 import FORMAT_VERSION
from oracles import dense

CNOT = JOBS / "cnot.toml"
COMMANDS = {
    "missing file": (["optimize", "nowhere.toml"], ["nowhere.toml", "no such file"]),
    "broken TOML": (["optimize", "broken.toml"], ["broken.toml", "line 2"]),
    "unknown key": (["optimize", CNOT, "--set=pulse.spline=3"], ["pulse.spline", "Did you mean splines?"]),
    "wrong type": (["optimize", CNOT, "--set=system.essential=four"], ["system.essential", "whole number"]),
    "NaN": (["optimize", CNOT, "--set=target.duration_ns=nan"], ["target.duration_ns", "finite"]),
    "negative size": (["optimize", CNOT, "--set=system.guard=-1"], ["system.guard", "at least 0"]),
    "gate misfit": (["optimize", CNOT, "--set=system.essential=5"], ["target.gate", "4 essential"]),
    "short file": (["evaluate", CNOT, "--coefficients=short.txt"], ["short.txt", "59 numbers", "60"]),
    "unstable grid": (["optimize", CNOT, "--set=integrator.steps=100"], ["integrator.steps", "stable"]),
    "output exists": (["optimize", CNOT, "-o", "short.txt"], ["short.txt", "--overwrite"]),
    "output unwritable": (["optimize", CNOT, "-o", "/proc/result.h5"], ["/proc/result.h5", "cannot be written"]),
    "unknown flag": (["optimize", CNOT, "--resmue"], ["--resmue", "--help"]),
}


# One for each place where the ranks have to agree on a refusal.
ON_TWO_RANKS = ("missing file", "short file", "unstable grid", "output exists", "output unwritable", "unknown flag")


@pytest.mark.parametrize("case", COMMANDS)
def test_command_is_refused(case, tmp_path):
    Path("broken.toml").write_text("[system]\nessential = = 4\n")
    Path("short.txt").write_text("0.001\n" * 59)
    arguments, words = COMMANDS[case]
    ranks = 2 if case in ON_TWO_RANKS else 1
    hpcqc_command(*arguments, ranks=ranks).is_refused(*words)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["broken.toml", "short.txt"]
    assert Path("short.txt").read_text() == "0.001\n" * 59


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system.frequency_ghz": 4.8e9}, "wrong unit. If that is in Hz, write 4.8"),
        ({"system.self_kerr_ghz": 220}, "wrong unit. If that is in MHz, write 0.22"),
        ({"target.duration_ns": 4.25e-7}, "wrong unit. If that is in seconds, write 425"),
        ({"pulse.max_amplitude_mhz": 9e6}, "wrong unit. If that is in Hz, write 9"),
        ({"system.essential": 10**9}, "levels are more than the limit"),
        ({"system.essential": [2] * 100}, "the number of levels is far above the limit"),
        ({"pulse.splines": 10**8}, "coefficients are more than the limit"),
        ({"integrator.steps": 10**12}, "time steps are more than the limit"),
        ({"integrator.points_per_period": 1e300}, "the number of time steps is far above the limit"),
        ({"integrator.steps": 1000, "integrator.points_per_period": 9}, "exclude each other"),
        ({"system.essential": True}, "whole number"),
        ({"system.essential": [2, 2], "system.guard": [1, 1, 1]}, "system.essential: has 2 values for 3 qudits"),
        ({"system.cross_kerr_ghz": [[0, 1, 0.1]]}, "no pair of the 1 qudits"),
        ({"system.transitions_ghz": [4.8, 4.6]}, "3 transitions, and 2 are given"),
        ({"target.duration_ns": None}, "target.duration_ns: this key is missing"),
        ({"target.gate": "fredkin"}, 'no gate "fredkin"'),
        ({"target.file": np.ones((3, 3))}, "target.file: the gate is not unitary"),
        ({"target.file": np.eye(2)}, "needs 3 × 3"),
        ({"target.initial_state": 0}, "both initial_state and final_state"),
        ({"target.initial_state": 0, "target.final_state": 7}, "target.final_state: 7 is no state"),
        ({"pulse.max_amplitude_mhz": None}, "the pulse has no limit"),
        ({"pulse.zero_ends": True, "pulse.splines": 4}, "5 splines or more"),
        ({"objective.guard_weights": [0, 1]}, "2 values for 4 levels"),
        ({"start.kind": "random"}, "goes with amplitude_mhz"),
        ({"start.amplitude_mhz": 5e4}, "wrong unit"),
        ({"system.counter_rotating": [1, 2]}, "only a result holds this correction"),
        ({"target.splines": 5}, "Did you mean pulse.splines"),
        ({"optimiser.method": "tao"}, "Did you mean optimizer"),
    ],
)
def test_job_is_refused(changes, message):
    with pytest.raises(InputError) as refusal:
        hpcqc.Job.from_dict(qudit_tables()).updated(changes)
    assert message in str(refusal.value)


VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(-3, 12), st.integers(), st.floats(), st.floats(0, 10), st.text(max_size=5)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=300)
@given(key=st.sampled_from([f"{table}.{key}" for table, keys in KEYS.items() for key in keys]), value=VALUES)
def test_any_value_of_any_key_gives_a_job_that_can_be_saved_or_a_message(key, value):
    try:
        job = hpcqc.Job.from_dict(qudit_tables()).updated({key: value})
    except InputError:
        return
    assert job.differences(hpcqc.Job.restore(job.to_toml(), job.inputs, job.name)) == ([], [])


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("drift", lambda drift: drift + np.eye(5, k=1), "drift: is not Hermitian"),
        ("drift", lambda drift: drift[:4], "drift: has the shape (4, 5)"),
        ("drift", lambda drift: drift * 1e9, "wrong unit"),
        ("drift", lambda drift: drift * np.nan, "drift: holds NaN"),
        ("symmetric", lambda parts: [parts[0], np.triu(parts[1])], "symmetric[1]: is not symmetric"),
        ("symmetric", lambda parts: [1j * parts[0], parts[1]], "symmetric[0]: is not Hermitian"),
        ("symmetric", lambda parts: [part[:4, :4] for part in parts], "symmetric[0]: has the shape (4, 4)"),
        ("antisymmetric", lambda parts: [abs(parts[0]), parts[1]], "antisymmetric[0]: is not antisymmetric"),
        ("antisymmetric", lambda parts: parts[:1], "antisymmetric: has 1 matrices, and symmetric 2"),
        ("essential", lambda levels: [0, 0, 1], "essential: is not a list of distinct levels"),
        ("essential", lambda levels: [0, 1, 5], "essential: is not a list of distinct levels"),
    ],
)
def test_matrices_are_refused_by_name(name, spoil, message):
    matrices = dense.random_matrices(np.random.default_rng(0), 5, 3, controls=2, ladder=False)
    np.savez("system.npz", **matrices | {name: spoil(matrices[name])})
    with pytest.raises(InputError) as refusal:
        hpcqc.Job.from_dict(qudit_tables() | {"system": {"matrices": "system.npz"}})
    assert message in str(refusal.value)


@pytest.mark.parametrize("command", ["hessian", "show"])
def test_a_file_that_is_no_whole_result_of_this_format_is_refused(command, swap3_path):
    Path("cut.h5").write_bytes(swap3_path.read_bytes()[:20_000])
    Path("empty.h5").touch()
    h5py.File("foreign.h5", "w").close()
    with h5py.File(shutil.copy(swap3_path, "later.h5"), "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    for name, word in (
        ("empty.h5", "truncated"),
        ("cut.h5", "truncated"),
        ("foreign.h5", "from another program"),
        ("later.h5", f"version {FORMAT_VERSION + 1}"),
    ):
        hpcqc_command(command, name).is_refused(name, word)


# Each command line, and the stems of the files that it takes in place of {}.
ACCEPTED_FILES = {
    "optimize {}": "job result",
    "shortest {}": "job",
    "evaluate {}": "job result",
    "check {}": "job result campaign",
    "campaign {} -o new": "campaign",
    "hessian {}": "result",
    "assess {}": "result",
    "experiments {} -o new": "result",
    "export {} --format csv -o new": "result",
    "calibrate {} counts.csv": "result",
    "calibrate result.h5 {}": "counts",
    "show {}": "result study swaps",
    "plot {} -o new.png": "result study swaps",
    "submit -- shortest {}": "job",
    "submit -- hessian {}": "result",
    "submit -- calibrate {} counts.csv": "result",
}


def test_every_command_says_what_a_file_of_the_wrong_type_is(swap3_path):
    descriptions = {
        "job.toml": "a job",
        "campaign.toml": "a campaign",
        "result.h5": "a result",
        "study.h5": "a Hessian study",
        "swaps": "a campaign's folder",
        "plain": "a folder",
        "foreign.h5": "an HDF5 file from another program",
        "counts.csv": "a table",
        "pulse.npz": "a NumPy file",
        "figure.png": "a picture",
    }
    shutil.copy(CNOT, "job.toml")
    Path("campaign.toml").write_text('Job = "job.toml"')
    shutil.copy(swap3_path, "result.h5")
    hpcqc.hessian(hpcqc.Result.load("result.h5"), output="study.h5", method="gauss-newton")
    shutil.copytree(ROOT / "tests/data/format-2/campaign", "swaps")
    Path("plain").mkdir()
    h5py.File("foreign.h5", "w").close()
    Path("counts.csv").write_text("experiment,n0,n1\n1,5,5\n")
    np.savez("pulse.npz", p=np.ones(3))
    Path("figure.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0")
    for line, accepted in ACCEPTED_FILES.items():
        for name, description in descriptions.items():
            if Path(name).stem not in accepted.split():
                with pytest.raises(InputError, match=rf"^{name}: this is {description}\. Give a.* instead\."):
                    commands.main(line.format(name).split(), standalone_mode=False)
    assert {path.name for path in Path().iterdir()} == descriptions.keys()


def test_work_beyond_the_memory_at_hand_is_refused_before_it_is_allocated():
    limited = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
from hpcqc.commands.cli.main import main
main()
"""
    sizes = ["system.essential=[3,3,3,3,3,3,3]", "system.cross_kerr_ghz=[[0,1,0.1]]", "pulse.splines=10"]
    script(limited, "optimize", JOBS / "qft8.toml", *(f"--set={size}" for size in sizes)).is_refused("of memory")
    wide = hpcqc.Job.load(JOBS / "swap3.toml", {"pulse.splines": 2000, "optimizer.max_iterations": 0})
    hpcqc.optimize(wide, "wide.h5")
    script(limited, "hessian", "wide.h5").is_refused("12,000 × 12,000", "of memory")


def test_tao_without_petsc4py_is_refused_with_the_line_that_installs_it():
    without = "import sys; sys.modules['petsc4py'] = None; from hpcqc.commands.cli.main import main; main()"
    script(without, "optimize", CNOT, "--set=optimizer.method=tao", cold=True).is_refused("pip install petsc4py")


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"target.max_infidelity": 0.9999}, "write 0.0001"),
        ({"pulse.carriers_ghz": [4.8, 4.58]}, "relative to the rotation"),
        ({"pulse.carriers_ghz": [0, -190]}, "far from every transition"),
        ({"pulse.max_amplitude_mhz": 0.009}, "wrong unit"),
        ({"system.essential": [2, 2]}, "not coupled"),
    ],
)
def test_a_likely_slip_gets_a_warning(changes, word):
    job = hpcqc.Job.from_dict(qudit_tables())
    assert job.notes == ()
    (note,) = job.updated(changes).notes
    assert word in note


def test_an_anharmonicity_given_as_the_self_kerr_is_refused():
    with pytest.raises(InputError, match="self-Kerr is minus the anharmonicity"):
        hpcqc.Job.from_dict(qudit_tables()).updated({"system.self_kerr_ghz": -0.22, "system.circuit": None})


def test_files_of_other_types_are_named_for_what_they_are():
    from scipy.io import savemat

    savemat("gate.mat", {"U": np.eye(4)})
    with pytest.raises(InputError, match="Save it as CSV"):
        hpcqc.Job.load(CNOT, {"target.file": "gate.mat"})
    with pytest.raises(InputError, match="this is a campaign"):
        hpcqc.Job.load(JOBS / "swap-campaign.toml")
