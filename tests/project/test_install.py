"""A plain pip install, outside the checkout, with no MPI and no IPOPT."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hpcqc
from helpers.support import ROOT, hpcqc_command, script

pytestmark = pytest.mark.xdist_group("install")
# mpi4py's wheel looks for the library at run time, so this hides the system's.
NO_MPI = {"MPI4PY_LIBMPI": "/nonexistent"}


def run(*command, **environment):
    environment = {**os.environ, **NO_MPI, **environment}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.without_kernels
def test_a_wheel_optimises_and_git_installs_the_same(tmp_path):
    source = tmp_path / "source"
    for name in ("hpcqc", "jobs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (["init"], ["add", "."], ["commit", "--message=all"]):
        run(*git, *step)
    run(
        sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target=from-git", f"git+file://{source}"
    )
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    run(sys.executable, "-m", "pip", "--python", "venv/bin/python", "install", "--no-compile", *tmp_path.glob("*.whl"))
    shutil.rmtree(source)
    from_git, from_wheel = (
        {
            file.relative_to(root): file.read_bytes()
            for part in ("hpcqc/**/*.*", "hpcqc-*/METADATA", "hpcqc-*/entry*")
            for file in root.glob(part)
        }
        for root in (Path("from-git"), *Path("venv/lib").glob("*/site-packages"))
    )
    assert from_git == from_wheel

    # Root may write anywhere, so a read-only install is shown by its being left untouched.
    installed = sorted(Path("venv").rglob("*"))
    places = {"XDG_CACHE_HOME": "/proc/nowhere", "TMPDIR": str(tmp_path), "PYTHONPYCACHEPREFIX": str(tmp_path / "pyc")}
    Path("swap6.toml").write_text(run("venv/bin/hpcqc", "example", "swap6", **places).stdout)
    done = run("venv/bin/hpcqc", "optimize", "swap6.toml", "--json", **places)
    figures = json.loads(done.stdout)
    assert (figures["status"], figures["optimizer"], figures["ranks"]) == ("met", "lbfgsb", 1)
    assert "compiling the kernels" in done.stderr
    assert "IPOPT is not installed" in done.stderr
    findings = json.loads(run("venv/bin/hpcqc", "doctor", "--json", **places).stdout)
    assert all(findings[part].startswith("missing") for part in ("mpi", "ipopt", "petsc"))
    assert sorted(Path("venv").rglob("*")) == installed
    assert hpcqc.Result.load("swap6.h5").infidelity == figures["infidelity"]
    assert hpcqc_command("show", "swap6.h5").succeeds()
    shutil.rmtree("venv")


def test_help_and_a_plain_run_import_only_what_they_need():
    source = """
import sys
from hpcqc.commands.cli.main import main
try:
    main()
finally:
    print(*sys.modules, file=sys.stderr)
"""
    assert not {"numpy", "numba", "h5py", "pydantic"} & set(
        script(source, "--help", cold=True).succeeds().stderr.split()
    )
    modules = script(source, "optimize", ROOT / "jobs/swap3.toml", cold=True).succeeds().stderr.split()
    assert not {"petsc4py", "qutip", "matplotlib"} & set(modules)


def test_petsc_leaves_the_command_line_and_the_signals_alone():
    pytest.importorskip("petsc4py")
    source = """
import os, signal, sys, hpcqc
seen = []
signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
hpcqc.optimize(hpcqc.Job.load(sys.argv[1], {"optimizer.method": "tao"}))
os.kill(os.getpid(), signal.SIGTERM)
print(seen)
"""
    assert script(source, ROOT / "jobs/swap3.toml", "-help", "-log_view", cold=True).figures() == [1]


def test_every_public_name_loads_and_has_a_docstring():
    assert all(getattr(hpcqc, name).__doc__ for name in hpcqc.__all__)
