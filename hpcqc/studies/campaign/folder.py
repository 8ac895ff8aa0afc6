"""A campaign's folder: a result for each case, the list of cases, and the summary."""

import csv
import io
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files import atomic
from hpcqc.runtime.files.hdf5 import FORMAT_VERSION, DamagedError, require_known_version
from hpcqc.runtime.files.kinds import MANIFEST, WrongKindError
from hpcqc.runtime.files.text import read_start
from hpcqc.runtime.limits import MAX_TEXT_BYTES
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.version import RELEASE, __version__
from hpcqc.search.results.result import Result, with_replay
from hpcqc.search.results.store.result_file import load_record, load_summary
from hpcqc.search.results.text import campaign_text, varied_keys
from hpcqc.studies.campaign.cases import Case, as_text

_FORMAT = "hpcqc-campaign"
_MANIFEST_START = f'{{"format":"{_FORMAT}"'.encode()  # without its white space
_FAILURE_END = re.compile(rb"\(hpcqc \S+\)\s*\Z")
# A table is known for ours by its columns, so one that a release wrote has to stay in this list.
_FIGURES = (
    "status", "infidelity", "guard_population", "amplitude_mhz", "objective", "discrete_infidelity",
    "guard_penalty", "tikhonov", "steps", "splines", "carriers_ghz", "duration_ns", "iterations", "evaluations",
    "seconds", "optimizer", "ranks", "file", "error", "newton_steps", "infidelity_more_levels",
    "worst_infidelity", "coherent_infidelity",
)  # fmt: skip
_FIRST_FIGURES = _FIGURES[: _FIGURES.index("error") + 1]  # which every release has written


@dataclass(frozen=True, repr=False)
class Folder:
    """What `campaign` returns. `folder[name]` is the `Result` of that case."""

    path: Path

    def __getitem__(self, name: str) -> Result:
        return Result.load(self.result({case.name: case for case in self.cases()}[name]))

    def __iter__(self) -> Iterator[str]:
        return (case.name for case in self.cases())

    def __repr__(self) -> str:
        return campaign_text({"cases": self.rows()})

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        return {"cases": self.replayed(self.rows())}

    @property
    def _manifest(self) -> Path:
        return self.path / MANIFEST

    @property
    def table(self) -> Path:
        return self.path / "summary.csv"

    def result(self, case: Case) -> Path:
        return self.path / f"{case.stem}.h5"

    def failure(self, case: Case) -> Path:
        return self.path / f"{case.stem}.failed"

    def record_failure(self, case: Case, cause: str) -> None:
        with suppress(InputError):
            atomic.replace_file(self.failure(case), f"{cause}\n({RELEASE})\n".encode(errors="replace"))

    def set_aside(self, case: Case) -> Path:
        """Give the case's result a name that nothing has, and return that."""
        result = self.result(case)
        names = (result.with_name(f"{result.name}.damaged-{number}") for number in itertools.count(1))
        with atomic.writing(result):
            return result.rename(next(name for name in names if not os.path.lexists(name)))

    def require_only_ours(self, cases: Sequence[Case]) -> None:
        """Refuse if a campaign of these cases would replace a file that hpcqc did not write."""
        _require_ours(self._manifest, _is_manifest)
        _require_ours(self.table, _is_table)
        for case in cases:
            _require_ours(self.result(case), _is_result)
        failed = [case for case in cases if os.path.lexists(self.failure(case))]
        listed = {case.name for case in self._earlier_cases()}  # The first release did not sign its failures.
        for case in failed:
            if case.name not in listed:
                _require_ours(self.failure(case), _is_signed_failure)

    def _earlier_cases(self) -> list[Case]:
        """There are none to keep in a list that is damaged or not ours. A later release's is refused."""
        with suppress(DamagedError, WrongKindError):
            return self.cases()
        return []

    def create(self, cases: Sequence[Case]) -> None:
        """Cases that an earlier campaign has left here stay in the list."""
        with atomic.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)

        def content() -> bytes:
            names = {case.name for case in cases}
            earlier = [case for case in self._earlier_cases() if case.name not in names and self.result(case).exists()]
            listed = [{"name": case.name, "varied": case.varied} for case in [*earlier, *cases]]
            marks = {"format": _FORMAT, "format_version": FORMAT_VERSION, "hpcqc": __version__}
            return json.dumps(marks | {"cases": listed}, indent=1).encode()

        atomic.update_file(self._manifest, content)

    def cases(self) -> list[Case]:
        if not self._manifest.is_file():
            raise WrongKindError(f"{self.path}: has no {MANIFEST}. Give a folder that `hpcqc campaign` wrote.")
        with located(self._manifest):
            if not _is_manifest(self._manifest):
                raise WrongKindError("is not from hpcqc. Give a folder that `hpcqc campaign` wrote.")
            try:
                content = json.loads(self._manifest.read_bytes())
                require_known_version(content["format"], content["format_version"])
                return [Case(str(case["name"]), dict(case["varied"])) for case in content["cases"]]
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, RecursionError):
                raise DamagedError("is damaged. Run the campaign again, which writes it anew.") from None

    def rows(self) -> list[dict[str, Any]]:
        """Each case's name, varied keys and figures. Its status may also be "pending" or "failed"."""
        return [{"name": case.name, **case.varied, **self._figures(case)} for case in self.cases()]

    def replayed(self, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """With the replay's figures also for the cases that were stopped with no time for it."""
        return [
            row | with_replay(load_record(self.path / row["file"]), Ranks.alone()).summary()
            if row["status"] == "stopped" and "infidelity" not in row
            else row
            for row in rows
        ]

    def _figures(self, case: Case) -> dict[str, Any]:
        figures: dict[str, Any] = {"status": "pending"}
        if self.result(case).exists():
            try:
                figures = load_summary(self.result(case)) | {"file": self.result(case).name}
            except InputError as error:
                figures = {"status": "failed", "error": str(error)}
        with suppress(OSError):
            figures |= {"status": "failed", "error": self.failure(case).read_text(errors="replace").strip()}
        return figures

    def write_table(self, overwrite: bool) -> list[dict[str, Any]]:
        """The rows are read under the table's lock, so the last of several runs leaves the whole picture."""
        rows: list[dict[str, Any]] = []

        def content() -> bytes:
            if not overwrite:  # It may have come, or been edited, while the cases ran.
                _require_ours(self.table, _is_table)
            rows[:] = self.rows()
            text = io.StringIO()
            columns = ["name", *varied_keys(rows), *_FIGURES]
            cells = ([*(_cell(row.get(key, "")) for key in columns), __version__] for row in rows)
            csv.writer(text).writerows([[*columns, "hpcqc"], *cells])
            return text.getvalue().encode()

        atomic.update_file(self.table, content)
        return rows


def _require_ours(path: Path, is_ours: Callable[[Path], bool]) -> None:
    """An empty file has nothing to lose."""
    with located(path), suppress(OSError):  # There is no such file.
        if path.stat().st_size and not is_ours(path):
            raise InputError(
                "exists already, and is not as a campaign writes it. "
                "Move it, choose another folder with -o, or replace it with --overwrite."
            )


def _is_manifest(path: Path) -> bool:
    """Whole, cut short, or zeroed by a crash."""
    start = b"".join(read_start(path, 4 * len(_MANIFEST_START)).rstrip(b"\0").split())
    return _MANIFEST_START.startswith(start[: len(_MANIFEST_START)])


def _is_table(path: Path) -> bool:
    """Whether it has our columns and no other, and a case in each row."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))  # A varied key may hold a matrix.
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
    except (OSError, ValueError, csv.Error):
        return False
    figures = [column for column in header[1:] if "." not in column]
    if header[:1] != ["name"] or not {*_FIRST_FIGURES} <= set(figures) <= {*_FIGURES, "hpcqc"}:
        return False
    return all(len(row) == len(header) and row[header.index("status")] for row in rows)


def _is_result(path: Path) -> bool:
    """One that is damaged or cannot be read is never replaced, so it is not in the way."""
    try:
        load_summary(path)
    except InputError as error:
        return not isinstance(error, WrongKindError)
    return True


def _is_signed_failure(path: Path) -> bool:
    return bool(_FAILURE_END.search(read_start(path, MAX_TEXT_BYTES)))


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return "'" + value if is_formula else as_text(value)
