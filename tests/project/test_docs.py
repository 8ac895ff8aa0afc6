"""The manual is true, and pins the interface.

Every example of a page runs, in order, in one folder that looks like a clone. A `text` block is output of the `bash`
block before it. Its words have to match exactly, and its numbers as follows:

- A whole number is exact, and any other holds to 1%. These are figures that follow from the job alone.
- A number after `~` holds to a factor of two. These are a search's own figures, and estimates for the processor at
  hand. Round-off differs between processors and numbers of ranks, so a search may end at a slightly different pulse.
- `...` stands for any text, such as a time or a job's number.
"""

import ast
import json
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
from hpcqc.commands.cli.commands import commands
from hpcqc.commands.exports import EXPORT_FORMATS
from hpcqc.job.schema.validation import KEYS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
ON_SLURM = pytest.mark.xdist_group("slurm")
NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"(~?(?<![\w.]){NUMBER})|(\.\.\.|\s+|.)")
# The flags of Slurm and tools/bench that the pages mention.
FOREIGN_FLAGS = {"--against", "--batch", "--kill-on-bad-exit", "--mem", "--mem-per-cpu", "--mpi", "--pty", "--seed"}
FOREIGN_FLAGS |= {"--job-name", "--open-mode", "--requeue", "--signal", "--wait"}
INTERNAL_TO_RESULT = {"record", "saved", "score"}


def examples(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def source_in(language, pages=PAGES):
    return "\n".join(text for page in pages for own_language, text in examples(page) if own_language == language)


def needs_slurm(page):
    return bool(re.search(r"(hpcqc|tools/run) submit|^sbatch", source_in("bash", [page]), re.MULTILINE))


def listed_names(text, heading):
    """The names in the first column of every table whose first heading begins so."""
    tables = re.findall(rf"^\| {heading}.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    cells = [row.split(" | ")[0] for table in tables for row in table.splitlines()]
    return {name for cell in cells for name in re.findall(r"`([^`]+)`", cell)}


def numbers_agree(shown, printed):
    expected = float(shown.removeprefix("~").replace(",", ""))
    actual = float(printed.replace(",", ""))
    if shown.startswith("~"):
        return 0.5 <= actual / expected <= 2
    if re.fullmatch(r"[-+\d,]+", shown):
        return actual == expected
    return abs(actual - expected) <= 0.01 * abs(expected)


def lines_agree(shown, printed):
    pattern = ""
    shown_numbers = []
    for number, text in TOKEN.findall(shown.strip()):
        if number:
            pattern += rf"({NUMBER})(?!\d|\.\d|e[-+\d])"
            shown_numbers.append(number)
        elif text == "...":
            pattern += ".*"
        elif text.isspace():
            pattern += r"\s+"
        else:
            pattern += re.escape(text)
    match = re.fullmatch(pattern, printed.strip())
    return match is not None and all(map(numbers_agree, shown_numbers, match.groups()))


def missing_lines(shown, *streams):
    """The shown lines that no stream has in this order. Between two streams, mpirun keeps no order."""
    unread = [stream.splitlines() for stream in streams]
    missing = []
    for line in shown.splitlines():
        if not line.strip(". "):
            continue
        for lines in unread:
            place = next((place for place, printed in enumerate(lines) if lines_agree(line, printed)), None)
            if place is not None:
                del lines[: place + 1]
                break
        else:
            missing.append(line)
    return missing


@pytest.mark.without_kernels
@pytest.mark.parametrize(
    ("shown", "agreeing", "differing"),
    [
        ("error 2.0e-05", "error   2.01e-05", ["error 2.03e-05", "error 3e-07", "error 0", "error -2.0e-05"]),
        ("error ~2e-05", "error 3.9e-05", ["error 4.1e-05", "error 9e-06", "error 0", "error -2e-05", "error nan"]),
        ("378 splines", "378 splines", ["379 splines", "378.1 splines", "378 knots", "378 splines each"]),
        ("~1,000 MB", "1,900 MB", ["2,100 MB", "1,000 GB"]),
        ("at 0, -0.09 GHz", "at 0, -0.09 GHz", ["at 0, 0.09 GHz", "at 1e-09, -0.09 GHz", "at 0 GHz"]),
        ("job ... from d7-1.sh", "job 12 from d7-1.sh", ["job 12 from d8-1.sh", "job 12 from d7-2.sh", "job 12"]),
        ("error 2.5...", "error 2.5 MHz", ["error 2.5e-03", "error 2.57"]),
        ("... 5 met", "of 15, 5 met", ["of 15, 15 met", "of 15, 0.5 met"]),
        ("a\n...\nb", "a\nc\nb", ["b\na", "a", ""]),
        ("a\na", "a\na", ["a"]),
    ],
)
def test_shown_output_is_told_from_another(shown, agreeing, differing):
    assert missing_lines(shown, agreeing) == []
    assert [printed for printed in differing if not missing_lines(shown, printed)] == []


@pytest.mark.without_kernels
def test_each_stream_keeps_its_own_order():
    assert missing_lines("a\nx\nb\ny", "a\nb", "x\ny") == []
    assert missing_lines("a\nx\nb\ny", "a\nb", "y\nx") == ["y"]


def imitate_clone(page):
    """Fill the working directory, and return the environment for the page's commands."""
    Path("jobs").symlink_to(JOBS)
    # The tests cannot run themselves, so there they only gather themselves.
    for tool, options in {"run": "", "setup": "", "test": "--collect-only --quiet --numprocesses 0"}.items():
        stub(f"tools/{tool}", f'exec "{ROOT}/tools/{tool}" {options} "$@"')
    stub("bin/module", "")
    if page.stem not in ("commands", "clusters"):  # These run the installed command itself.
        stub("bin/hpcqc", f'exec {shlex.join(map(str, warm.python(ranks=2)))} -m hpcqc "$@"')
    return os.environ | {
        "PATH": f"{Path.cwd()}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }


def keys_in(figures):
    if isinstance(figures, dict):
        return set(figures) | keys_in(list(figures.values()))
    if isinstance(figures, list):
        return set().union(*map(keys_in, figures))
    return set()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[ON_SLURM] if needs_slurm(page) else [])
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run_and_give_what_the_page_says(page, request):
    cluster = request.getfixturevalue("cluster") if needs_slurm(page) else None
    environment = imitate_clone(page)
    variables = {}
    printed_json = []
    done = None
    for language, text in examples(page):
        if language == "toml" or text.startswith("#!"):  # A file, whose first comment is its name.
            Path(re.search(r"^# (.*)", text, re.MULTILINE)[1]).write_text(text)
        elif language == "python":
            exec(text, variables)
        elif language == "text":
            assert missing_lines(text, done.stdout, done.stderr) == [], done.stdout + done.stderr
        else:
            assert language == "bash"
            done = subprocess.run(
                ["bash", "-ec", text], env=environment, text=True, timeout=TIMEOUT, capture_output=True
            )
            assert done.returncode == 0, done.stdout + done.stderr
            printed_json += [json.loads(line) for line in done.stdout.splitlines() if line.startswith('{"')]
            for job in re.findall(r"Submitted batch job (\d+)", done.stdout):
                assert set(cluster.states_at_the_end(job)) == {"COMPLETED"}

    if json_keys := listed_names(page.read_text(), "JSON key"):
        saved_json = [hpcqc.load(path).summary() for path in Path().glob("*.h5")]
        assert json_keys - keys_in(printed_json + saved_json) == set()
    for name in re.findall(r"^\| Attribute of `(\w+)`", page.read_text(), re.MULTILINE):
        public = {attribute for attribute in dir(variables[name]) if not attribute.startswith("_")}
        attributes = listed_names(page.read_text(), f"Attribute of `{name}`")
        assert attributes <= public
        if isinstance(variables[name], hpcqc.Result):
            assert attributes == public - INTERNAL_TO_RESULT
        assert all(hasattr(variables[name], attribute) for attribute in attributes)


@pytest.mark.without_kernels
def test_every_command_flag_and_format_is_run_by_an_example():
    source = source_in("bash")
    assert set(commands.commands) <= set(re.findall(r"hpcqc (\w+)", source))
    assert set(EXPORT_FORMATS) == set(re.findall(r"--format (\w+)", source))

    options = [option for command in commands.commands.values() for option in command.params]
    flags = {flag for option in options for flag in option.opts if flag.startswith("--")} - {"--tasks"}  # an alias
    assert flags - set(re.findall(r"--[\w-]+", source)) == set()
    manual = "\n".join(page.read_text() for page in PAGES if page.stem != "development")
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]*", manual)) - flags - FOREIGN_FLAGS == {"--help"}


@pytest.mark.without_kernels
def test_every_public_name_is_run_by_an_example():
    assert set(re.findall(r"hpcqc\.(\w+)", source_in("python"))) == set(hpcqc.__all__)


@pytest.mark.without_kernels
def test_the_job_keys_are_those_documented():
    text = (ROOT / "docs/jobs.md").read_text()
    assert [key for keys in KEYS.values() for key in keys if f"`{key}`" not in text] == []
    sections = re.findall(r"^### \[+(\w+)\]+\n(.*?)(?=^##)", text, re.DOTALL | re.MULTILINE)
    assert {table for table, _ in sections} == {table for table in KEYS if "." not in table}
    for table, section in sections:
        assert listed_names(section, "Key") - set(KEYS[table]) == set()


@pytest.mark.without_kernels
def test_every_shipped_job_is_listed():
    listed = listed_names((ROOT / "docs/examples.md").read_text(), "Job")
    assert listed == {path.stem for path in JOBS.glob("*.toml")}


@pytest.mark.without_kernels
def test_the_quoted_messages_are_the_real_ones():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "hpcqc").rglob("*.py")]
    strings = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quoted = listed_names((ROOT / "docs/troubleshooting.md").read_text(), "(?:The message says|What you see)")
    assert quoted
    assert [message for message in quoted if message not in strings] == []


@pytest.mark.without_kernels
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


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
