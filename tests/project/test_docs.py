"""Every example of a page runs, in order, in one folder that looks like a clone."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hpcqc
from helpers import warm
from helpers.stubs import stub
from helpers.support import JOBS, ROOT, TIMEOUT
from hpcqc.job.schema.validation import KEYS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
ON_SLURM = pytest.mark.xdist_group("slurm")
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def examples(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def submits(page):
    return any("hpcqc submit" in text for _, text in examples(page))


def is_like(shown, printed, free):
    """Word for word, with each number but the free ones within a factor of ten. Round-off decides the small ones."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    numbers = ([abs(float(one.replace(",", ""))) for one in NUMBER.findall(line)] for line in (shown, printed))
    pairs = [sorted(pair) for pair in zip(*numbers, strict=True)]
    free = {place % len(pairs) for place in free if pairs}
    return all(place in free or high <= max(10 * low, 1e-3) for place, (low, high) in enumerate(pairs))


def missing_lines(shown, printed, stderr=""):
    """Those that do not come in this order. A job's number and a campaign's times may be any.

    A line of stderr may come anywhere, since mpirun keeps no order between the two streams.
    """
    lines, free = iter(printed.splitlines()), [-2] * (" seconds  iterations" in shown) + [0] * ("batch job" in shown)
    wanted = (line for line in shown.splitlines() if line.strip(". "))
    wanted = (line for line in wanted if not any(is_like(line, other, free) for other in stderr.splitlines()))
    return [line for line in wanted if not any(is_like(line, other, free) for other in lines)]


def test_shown_output_is_told_from_another():
    assert missing_lines("status  met\n...\nerror 2e-05 in 40 ns", "status met\nmore\nerror 3e-07 in 41 ns") == []
    for printed in (
        "status missed\nerror 2e-05 in 40 ns",
        "error 2e-05 in 40 ns\nstatus met",
        "status met\nerror 0.1 in 40 ns",
    ):
        assert missing_lines("status met\nerror 2e-05 in 40 ns", printed)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[ON_SLURM] if submits(page) else []) for page in PAGES if examples(page)],
)
def test_examples_run(page, request):
    if submits(page):
        request.getfixturevalue("cluster")
    Path("jobs").symlink_to(JOBS)
    Path("tools").mkdir()
    # The tests cannot run themselves, so there they only gather themselves.
    for tool, more in {"run": "", "setup": "", "test": "--collect-only --quiet --numprocesses 0"}.items():
        Path("tools", tool).write_text(f'#!/bin/sh\nexec "{ROOT}/tools/{tool}" {more} "$@"\n')
        Path("tools", tool).chmod(0o755)
    if page.stem != "commands":  # That page runs the installed command itself.
        stub("bin/hpcqc", f'exec {shlex.join(map(str, warm.python(ranks=2)))} -m hpcqc "$@"')
    environment = os.environ | {
        "PATH": f"{Path.cwd()}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    names, done = {}, None
    for language, text in examples(page):
        if language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "python":
            exec(text, names)
        elif language == "text":
            assert missing_lines(text, done.stdout, done.stderr) == [], done.stdout + done.stderr
        else:
            assert language == "bash"
            done = subprocess.run(
                ["bash", "-ec", text], env=environment, text=True, timeout=TIMEOUT, capture_output=True
            )
            assert done.returncode == 0, done.stdout + done.stderr
            for job in re.findall(r"Submitted batch job (\d+)", done.stdout):
                assert set(request.getfixturevalue("cluster").states_at_the_end(job)) == {"COMPLETED"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_job_key_is_documented():
    text = (ROOT / "docs/jobs.md").read_text()
    assert [key for keys in KEYS.values() for key in keys if f"`{key}`" not in text] == []


def test_every_page_is_listed_and_every_picture_has_its_command():
    listed = (ROOT / "README.md").read_text().partition("## Documentation")[2]
    assert [page for page in PAGES if page.stem != "README" and f"({page.relative_to(ROOT)})" not in listed] == []
    drawn = {draw.__name__ for draw in runpy.run_path(ROOT / "docs/pictures.py")["PICTURES"]}
    shown = {name for page in PAGES for name in re.findall(r"(\w+)\.png\)", page.read_text())}
    assert shown == drawn == {path.stem for path in (ROOT / "docs").glob("*.png")}


def test_the_site_builds_without_a_warning_and_needs_no_network():
    pytest.importorskip("myst_parser")
    done = subprocess.run([ROOT / "tools/docs", "site"], capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr
    reference, index = Path("site/docs/api.html").read_text(), Path("site/searchindex.js").read_text()
    assert [name for name in hpcqc.__all__ if f'id="hpcqc.{name}"' not in reference] == []
    assert all(f'"{stem}"' in index for stem in ("truncat", "leakag"))
    assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', Path("site/index.html").read_text())
