"""The cache's folder is named after all that the machine code depends on, and little else."""

import ast
import functools
import importlib
import os
import shutil
import tempfile
import typing
from pathlib import Path

import platformdirs
import pytest
from numba.core.codegen import get_host_cpu_features

from helpers.support import ROOT, finish, start
from hpcqc.runtime.compiled.jit import cache_folder, kernel_sources

pytestmark = pytest.mark.without_kernels
DECORATORS = {"kernel", "subroutine", "inlined", "implements", "intrinsic", "lower_builtin"}
SOURCES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "hpcqc").rglob("*.py")}


@functools.cache
def tree_of(module):
    return ast.parse(SOURCES[module].read_text())


def names_in(*nodes):
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def compiled_functions():
    for module in SOURCES:
        for node in ast.walk(tree_of(module)):
            if isinstance(node, ast.FunctionDef) and names_in(*node.decorator_list) & DECORATORS:
                yield module, node


@functools.cache
def definitions(module):
    """Map each name that a module defines to the (module, name) pairs that it is made from."""
    made_from = {}
    for node in tree_of(module).body:
        if isinstance(node, ast.FunctionDef):
            made_from[node.name] = {(module, name) for name in names_in(node)}
        elif isinstance(node, ast.ClassDef):  # Kernels call no methods.
            fields = [part for part in node.body if not isinstance(part, ast.FunctionDef)]
            made_from[node.name] = {(module, name) for name in names_in(*fields)}
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in names_in(*getattr(node, "targets", None) or [node.target]):
                made_from[target] = {(module, name) for name in names_in(node)}
    return made_from


@functools.cache
def imported(module):
    statements = [node for node in tree_of(module).body if isinstance(node, ast.ImportFrom)]
    return {alias.asname or alias.name: (node.module, alias.name) for node in statements for alias in node.names}


def held_modules():
    """Return the modules that define what compiled functions name, directly or through other definitions."""
    functions = list(compiled_functions())
    held = {module for module, _ in functions}
    waiting = {(module, name) for module, node in functions for name in names_in(node)}
    seen = set()
    while waiting:
        module, name = waiting.pop()
        seen.add((module, name))
        if f"{module}.{name}" in SOURCES:
            held.add(f"{module}.{name}")
        elif module not in SOURCES:
            continue
        elif name in imported(module):
            waiting |= {imported(module)[name]} - seen
        elif name in definitions(module) and not is_array_type(module, name):
            held.add(module)
            waiting |= definitions(module)[name] - seen
    return held


def is_array_type(module, name):
    return typing.get_origin(getattr(importlib.import_module(module), name)) is not None


def test_the_key_covers_every_module_that_the_kernels_hold():
    held = {SOURCES[module] for module in held_modules()}
    assert held - set(kernel_sources()) == set()
    beyond_the_kernels = {path for path in kernel_sources() if not {"compiled", "kernels"} & set(path.parts[-3:])}
    assert beyond_the_kernels <= held


def test_the_folder_follows_a_held_constant_and_the_processors_name_but_no_other_edit():
    shutil.copytree(ROOT / "hpcqc", "hpcqc", ignore=shutil.ignore_patterns("__pycache__"))
    source = """
import pathlib
from hpcqc.runtime.compiled.jit import cache_folder
for edited in ("job/job.py", "kernels/density/submatrices.py", "runtime/units.py"):
    print(cache_folder.__wrapped__())
    with pathlib.Path("hpcqc", edited).open("a") as file:
        file.write("WIDTH = 16\\n")
print(cache_folder.__wrapped__())
"""
    environment = {"NUMBA_CACHE_DIR": str(Path("cache").resolve()), "PYTHONPATH": "."}
    first, after_another, after_held, last = finish(start("-c", source, env=environment)).succeeds().stdout.split()
    assert first == after_another != after_held == last
    source = "from hpcqc.runtime.compiled.jit import *; print(cache_folder(), *sorted(cpu_features()))"
    usual, renamed = (
        finish(start("-c", source, env={**environment, **name})).succeeds().stdout.split()
        for name in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": get_host_cpu_features()})
    )
    assert usual[0] == last != renamed[0]
    assert usual[1:] == renamed[1:]


@pytest.fixture
def temporary_base(monkeypatch, tmp_path):
    """The cache's last resort, in an environment that names no other place."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / f"hpcqc-{os.getuid()}"


def chosen_base():
    return cache_folder.__wrapped__().parent


def test_the_folder_is_in_the_first_place_that_can_be_written(monkeypatch, tmp_path, temporary_base):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file"))  # Not even root can make a folder in it.
    assert chosen_base() == temporary_base
    monkeypatch.setenv("HOME", str(tmp_path))
    assert chosen_base() == tmp_path / ".cache/hpcqc"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert chosen_base() == tmp_path / "xdg/hpcqc"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    assert chosen_base() == tmp_path / "numba/hpcqc"


def test_a_user_with_no_home_gets_the_temporary_folder(monkeypatch, temporary_base):
    def no_home():
        raise RuntimeError("could not determine the home directory")

    monkeypatch.setattr(platformdirs, "user_cache_dir", no_home)
    assert chosen_base() == temporary_base


def test_another_users_folder_is_never_used(monkeypatch, tmp_path, temporary_base):
    monkeypatch.setenv("HOME", str(tmp_path))
    stranger = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: stranger)
    assert cache_folder.__wrapped__() is None
