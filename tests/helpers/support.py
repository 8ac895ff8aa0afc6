"""Running hpcqc as users do, and small jobs to run it on."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

import hpcqc
from helpers import warm

ROOT = Path(__file__).parents[2]
JOBS = ROOT / "jobs"
TIMEOUT = 400  # for a hang. On a busy machine, a test that compiles every kernel takes 140 s.
# By the number of ranks: an environment in which they all work, where a small job would leave all but one asleep.
BUSY = {ranks: {"HPCQC_LAYOUT": f"1,1,{ranks}"} for ranks in range(1, 9)}

# The paper's model, for which dense.py has the formulas: as keys of [system], as overrides, and as options.
KERR = {"circuit": "oscillator", "rotating_wave": True}
PAPER_MODEL = {"system.circuit": "oscillator", "system.rotating_wave": True, "target.basis": "bare"}
AS_PAPER = [word for key, value in PAPER_MODEL.items() for word in ("--set", f"{key}={str(value).lower()}")]

# Keeps an optimisation of jobs/swap6.toml busy for minutes, on one grid and with one objective.
ENDLESS = [
    *("--set", "optimizer.stop_at_goal=false"),
    *("--set", "optimizer.tolerance=1e-14"),
    *("--set", "optimizer.max_iterations=1000000"),
    *("--set", "integrator.steps=6000"),
    *("--set", "target.max_guard_population=1"),
]
IN_ONE_LAUNCH = """
import json, os, sys
from hpcqc.commands.cli.commands import commands
for arguments, os.environ["HPCQC_LAYOUT"] in json.loads(sys.argv[1]):
    assert not commands.main([*arguments, "--json"], standalone_mode=False)
"""


def calling(function):
    """Source that calls a function of a test module, for ranks of their own."""
    folders = [str(ROOT / "tests"), str(Path(function.__code__.co_filename).parent)]
    return f"import sys; sys.path += {folders}; from {function.__module__} import {function.__name__} as f; f()"


def hasty(seconds):
    """The command's source, with so long between checkpoints in place of two seconds."""
    patch = f"import hpcqc.search.checkpoints as c; c.next_interval = lambda _: {seconds}"
    return f"{patch}; from hpcqc.commands.cli.main import main; main()"


def slowed(module, function, seconds):
    """Source that makes each call wait first, so that no machine finishes the work before a test's signal has come."""
    return (
        f"import importlib, time; module = importlib.import_module({module!r}); original = module.{function}\n"
        f"module.{function} = lambda *arguments: time.sleep({seconds}) or original(*arguments)\n"
    )


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    def succeeds(self, status=0):
        assert self.status == status, self.stderr
        return self

    def figures(self, status=0):
        return json.loads(self.succeeds(status).stdout)

    def is_refused(self, *words):
        """Exit 2 and one line, with these words, a cause and a fix."""
        assert self.status == 2, self.stderr
        assert self.stdout == ""
        (line,) = re.sub(r"-+\nprterun detected.*?\n-+\n", "", self.stderr, flags=re.DOTALL).splitlines()
        assert line.startswith("error: ")
        assert ". " in line
        for word in words:
            assert word in line


def start(*arguments, ranks=1, env=None, python=sys.executable, cold=False, **options):
    """A process is forked from a warm one, unless it is `cold` or its environment needs a fresh interpreter."""
    if ranks > 1 and shutil.which("mpirun") is None:
        pytest.skip("there is no mpirun")
    launcher = [ROOT / "tools/launch", ranks] if ranks > 1 else []
    environment = {**os.environ, **(env or {})}
    is_warm = python == sys.executable and not cold and not options and warm.suits(arguments, environment)
    return subprocess.Popen(
        list(map(str, [*launcher, *(warm.python(ranks) if is_warm else [python]), *arguments])),
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process):
    try:
        stdout, stderr = process.communicate(timeout=TIMEOUT)
    except subprocess.TimeoutExpired:
        for one in [*psutil.Process(process.pid).children(recursive=True), process]:
            one.kill()
        pytest.fail(f"hung: {process.args}\n{process.communicate()[1]}")
    return Outcome(process.returncode, stdout, stderr)


def hpcqc_command(*arguments, ranks=1, **options):
    return finish(start("-m", "hpcqc", *arguments, ranks=ranks, **options))


def figures_of(commands, ranks, layouts=None):
    """What each of these commands prints with --json, each under its own layout, all in one launch."""
    runs = zip(commands, layouts or [""] * len(commands), strict=True)
    outcome = script(IN_ONE_LAUNCH, json.dumps(list(runs), default=str), ranks=ranks).succeeds()
    figures = [json.loads(line) for line in outcome.stdout.splitlines()]
    assert len(figures) == len(commands)
    return figures


def script(source, *arguments, **options):
    return finish(start("-c", source, *arguments, **options))


def rank_processes(launcher):
    return [child for child in psutil.Process(launcher.pid).children(recursive=True) if not child.children()]


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.06)
    return value


def contents(path):
    """Every dataset of an HDF5 file, by name."""
    found = {}
    with h5py.File(path, locking=False) as file:
        file.visititems(lambda name, item: found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
    return found


def distance(first, second):
    return np.linalg.norm(np.subtract(first, second)) / np.linalg.norm(second)


def qudit_tables(essential=3, guard=1, gate="swap", duration=60.0):
    return {
        "system": {"essential": essential, "guard": guard, "frequency_ghz": 4.8, "self_kerr_ghz": 0.22} | KERR,
        "target": {"gate": gate, "duration_ns": duration, "basis": "bare"},
        "pulse": {"max_amplitude_mhz": 20},
    }


def qudit_job(changes=None, **sizes):
    return hpcqc.Job.from_dict(qudit_tables(**sizes)).updated(changes or {})


def chain_job(count, changes=None):
    """A CNOT on the last two of so many coupled Kerr oscillators."""
    system = {
        "essential": [2] * count,
        "frequency_ghz": [4.82, 4.96, 4.87, 5.04, 4.91, 4.79][:count],
        "self_kerr_ghz": 0.28,
        "coupling_ghz": [[k, k + 1, 0.002 + 0.003 * (k == count - 2)] for k in range(count - 1)],
    } | KERR
    target = {"gate": "cnot", "on": [count - 2, count - 1], "duration_ns": 200, "max_infidelity": 1e-3}
    tables = {"system": system, "target": target | {"basis": "bare"}, "pulse": {"max_amplitude_mhz": 30}}
    return hpcqc.Job.from_dict(tables).updated(changes or {})
