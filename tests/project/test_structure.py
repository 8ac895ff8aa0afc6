"""The rules of docs/development.md, checked on the source."""

import ast
import graphlib
import subprocess
from collections import Counter, defaultdict
from pathlib import PurePath

import pytest

from helpers.support import ROOT

pytestmark = pytest.mark.without_kernels
PACKAGE = ROOT / "hpcqc"
TREES = {path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
FROM_THE_BOTTOM = ["runtime", "model", "problem", "kernels", "simulation", "job", "search", "studies", "commands"]


def import_statements(node, for_annotations):
    """Those inside functions included."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif for_annotations or not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from import_statements(child, for_annotations)


def imports(for_annotations=True):
    """Every (file, dotted name that it imports)."""
    for file, tree in TREES.items():
        for node in import_statements(tree, for_annotations):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            assert not getattr(node, "level", 0), file
            yield from ((file, prefix + alias.name) for alias in node.names)


def own_imports(for_annotations=True):
    """Every (file, file of ours that it imports), apart from the package's two entry points."""
    for file, name in imports(for_annotations):
        package, *parts = name.split(".")
        if package == "hpcqc" and len(file) > 1:
            candidates = [tuple(parts), tuple(parts[:-1]), (*parts[:-1], "__init__")]
            yield file, next(candidate for candidate in candidates if candidate in TREES)


def test_there_are_nine_packages_and_no_loose_module():
    assert {file[0] for file in TREES} == {*FROM_THE_BOTTOM, "__init__", "__main__"}


def test_each_folder_states_its_purpose():
    for folder in {file[:-1] for file in TREES}:
        assert ast.get_docstring(TREES[(*folder, "__init__")]), folder


def test_no_import_goes_up():
    for file, imported in own_imports():
        assert imported[0] in FROM_THE_BOTTOM[: FROM_THE_BOTTOM.index(file[0]) + 1], (file, imported)


def test_no_files_or_folders_import_each_other_in_a_cycle():
    """The parts' interfaces may name `Problem` in their annotations, though it holds them."""
    running = set(own_imports(for_annotations=False))
    needs = defaultdict(set)
    for file, imported in own_imports():
        is_interface = file[:-1] == ("problem",) and (file, imported) not in running
        if file != imported and not is_interface:
            depth = next(depth for depth, part in enumerate(file) if part != imported[depth]) + 1
            needs[file[:depth]].add(imported[:depth])
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(FROM_THE_BOTTOM)


def test_only_one_folder_knows_mpi():
    assert {file[:-1] for file, name in imports() if name.startswith("mpi4py")} == {("runtime", "mpi")}


def test_the_kernels_know_nothing_of_files_or_ranks():
    for file, name in imports():
        assert not (file[0] == "kernels" and name.startswith(("hpcqc.runtime.files", "hpcqc.runtime.mpi.ranks"))), file


def test_no_folder_has_more_than_sixteen_files():
    listed = subprocess.check_output(["git", "ls-files", "hpcqc", "tests", "benchmarks"], cwd=ROOT, text=True)
    counts = Counter(PurePath(name).parent for name in listed.split() if not name.startswith("tests/data/"))
    assert len(counts) > len(FROM_THE_BOTTOM)
    assert {folder: count for folder, count in counts.items() if count > 16} == {}


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
