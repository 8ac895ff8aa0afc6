"""A campaign's folder: a result for each case, the list of cases, and the summary. `load` opens it, or one file."""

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
from hpcqc.runtime.files.file_types import MANIFEST, FileType, WrongTypeError
from hpcqc.runtime.files.hdf5 import FORMAT_VERSION, DamagedError, require_known_version, require_type
from hpcqc.runtime.files.text import read_start
from hpcqc.runtime.limits import MAX_TEXT_BYTES
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.version import RELEASE, __version__
from hpcqc.search.results.hessian_study import HessianStudy
from hpcqc.search.results.result import Result, with_replay
from hpcqc.search.results.store.hessian_file import load_study
from hpcqc.search.results.store.result_file import load_record, load_summary
from hpcqc.search.results.text import campaign_text, varied_keys
from hpcqc.studies.campaign.cases import Case, as_text

_FORMAT = "hpcqc-campaign"
# A summary is recognised as hpcqc's by its columns, so a column that any release wrote has to stay in this list.
_FIGURES = (
    "status", "infidelity", "guard_population", "amplitude_mhz", "objective", "discrete_infidelity",
    "guard_penalty", "tikhonov", "steps", "splines", "carriers_ghz", "duration_ns", "iterations", "evaluations",
    "seconds", "optimizer", "ranks", "file", "error", "newton_steps", "infidelity_more_levels",
    "worst_infidelity", "coherent_infidelity", "peak_flux",
)  # fmt: skip
_FIRST_FIGURES = _FIGURES[: _FIGURES.index("error") + 1]  # which every release has written


@dataclass(frozen=True, repr=False)
class Folder:
    """What `campaign` returns. `folder[name]` is the `Result` of that case."""

    path: Path

    def __getitem__(self, name: str) -> Result:
        by_name = {case.name: case for case in self.cases()}
        return Result.load(self.result(by_name[name]))

    def __iter__(self) -> Iterator[str]:
        return (case.name for case in self.cases())

    def __repr__(self) -> str:
        return campaign_text({"cases": self.rows()})

    def summary(self) -> dict[str, Any]:
        """Return the figures as `--json` prints them."""
        return {"cases": self.replayed(self.rows())}

    @property
    def _manifest(self) -> Path:
        return self.path / MANIFEST

    @property
    def table(self) -> Path:
        """The path of the summary, which has a row for each case."""
        return self.path / "summary.csv"

    def result(self, case: Case) -> Path:
        """Return the path of the case's result."""
        return self.path / f"{case.stem}.h5"

    def failure(self, case: Case) -> Path:
        """Return the path of the file that says why the case failed."""
        return self.path / f"{case.stem}.failed"

    def record_failure(self, case: Case, cause: str) -> None:
        """Write down why the case failed, signed with the release. On a full disk, the log has to do."""
        with suppress(InputError):
            atomic.replace_file(self.failure(case), f"{cause}\n({RELEASE})\n".encode(errors="replace"))

    def set_aside(self, case: Case) -> Path:
        """Rename the case's damaged result to a name that is not taken, and return its new path."""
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
        # Another run lists its cases before any can fail, so the failures are looked for before the list is read.
        failed = [case for case in cases if os.path.lexists(self.failure(case))]
        listed = {case.name for case in self._earlier_cases()}
        for case in failed:
            if case.name not in listed:  # The first release listed its failures, but did not sign them.
                _require_ours(self.failure(case), _is_signed_failure)

    def _earlier_cases(self) -> list[Case]:
        """Return the listed cases, or none if the list is damaged or not ours. A later release's list is refused."""
        with suppress(DamagedError, WrongTypeError):
            return self.cases()
        return []

    def create(self, cases: Sequence[Case]) -> None:
        """Make the folder, and list these cases in it, after those that an earlier campaign has solved there."""
        with atomic.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)

        def content() -> bytes:
            names = {case.name for case in cases}
            earlier = [case for case in self._earlier_cases() if case.name not in names and self.result(case).exists()]
            listed = [{"name": case.name, "varied": case.varied} for case in [*earlier, *cases]]
            manifest = {"format": _FORMAT, "format_version": FORMAT_VERSION, "hpcqc": __version__, "cases": listed}
            return json.dumps(manifest, indent=1).encode()

        atomic.update_file(self._manifest, content)

    def cases(self) -> list[Case]:
        """Read the folder's list of cases."""
        if not self._manifest.is_file():
            raise WrongTypeError(f"{self.path}: has no {MANIFEST}. Give a folder that `hpcqc campaign` wrote.")
        with located(self._manifest):
            if not _is_manifest(self._manifest):
                raise WrongTypeError("is not from hpcqc. Give a folder that `hpcqc campaign` wrote.")
            try:
                content = json.loads(self._manifest.read_bytes())
                require_known_version(content["format"], content["format_version"])
                return [Case(str(case["name"]), dict(case["varied"])) for case in content["cases"]]
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, RecursionError):
                raise DamagedError("is damaged. Run the campaign again, which writes it anew.") from None

    def rows(self) -> list[dict[str, Any]]:
        """Return each case's name, varied keys and figures. Its status may also be "pending" or "failed"."""
        return [{"name": case.name, **case.varied, **self._figures(case)} for case in self.cases()]

    def replayed(self, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Return the rows with the replay's figures added for each case that was stopped with no time for one."""
        completed = []
        for row in rows:
            if row["status"] == "stopped" and "infidelity" not in row:
                record = with_replay(load_record(self.path / row["file"]), Ranks.alone())
                row = row | record.summary()
            completed.append(row)
        return completed

    def _figures(self, case: Case) -> dict[str, Any]:
        figures: dict[str, Any] = {"status": "pending"}
        if self.result(case).exists():
            try:
                figures = load_summary(self.result(case)) | {"file": self.result(case).name}
            except InputError as error:
                figures = {"status": "failed", "error": str(error)}
        with suppress(OSError):  # Most cases have no such file.
            figures |= {"status": "failed", "error": self.failure(case).read_text(errors="replace").strip()}
        return figures

    def write_table(self, overwrite: bool) -> list[dict[str, Any]]:
        """Write the summary, and return its rows. They are read under its lock, so the last run to end has all."""
        rows: list[dict[str, Any]] = []

        def content() -> bytes:
            if not overwrite:  # It may have come, or been edited, while the cases ran.
                _require_ours(self.table, _is_table)
            rows[:] = self.rows()
            return _as_csv(rows).encode()

        atomic.update_file(self.table, content)
        return rows


def load(path: str | os.PathLike[str]) -> Result | HessianStudy | Folder:
    """Open a result, a Hessian study or a campaign's folder, as `hpcqc show` does."""
    path = Path(path)
    if not os.path.lexists(path):
        raise InputError(f"{path}: no such file or folder. Check the path, or wait if its job is still in the queue.")
    file_type = require_type(path, FileType.RESULT, FileType.HESSIAN, FileType.CAMPAIGN_FOLDER)
    if file_type is FileType.HESSIAN:
        return load_study(path)
    if not path.is_dir():
        return Result.load(path)
    folder = Folder(path)
    folder.cases()  # This refuses a list that cannot be read.
    return folder


def _as_csv(rows: Sequence[dict[str, Any]]) -> str:
    columns = ["name", *varied_keys(rows), *_FIGURES]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*columns, "hpcqc"])
    for row in rows:
        cells = [_cell(row.get(column, "")) for column in columns]
        writer.writerow([*cells, __version__])
    return text.getvalue()


def _cell(value: Any) -> str:
    """Return a value as a cell. A spreadsheet would run text that starts like a formula, but for an apostrophe."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return as_text(value)


def _require_ours(path: Path, is_ours: Callable[[Path], bool]) -> None:
    """Refuse a file that hpcqc did not write, unless it is empty."""
    with located(path), suppress(OSError):  # There is no such file.
        if path.stat().st_size and not is_ours(path):
            raise InputError(
                "exists already, and is not as a campaign writes it. "
                "Move it, choose another folder with -o, or replace it with --overwrite."
            )


def _is_manifest(path: Path) -> bool:
    """Tell whether the file begins as a list of cases does, even if a crash has cut it short or zeroed it."""
    expected = f'{{"format":"{_FORMAT}"'.encode()
    start = read_start(path, 4 * len(expected)).rstrip(b"\0")
    without_spaces = b"".join(start.split())
    return expected.startswith(without_spaces[: len(expected)])


def _is_table(path: Path) -> bool:
    """Tell whether the file is a summary to which a user has added neither a column nor a row."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))  # A varied key may hold a matrix.
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
    except (OSError, ValueError, csv.Error):
        return False
    figures = {column for column in header[1:] if "." not in column}  # The others are varied keys.
    if header[:1] != ["name"] or not {*_FIRST_FIGURES} <= figures <= {*_FIGURES, "hpcqc"}:
        return False
    return all(len(row) == len(header) and row[header.index("status")] for row in rows)


def _is_result(path: Path) -> bool:
    """Tell whether the file may be a result. A damaged or unreadable one counts, since it is never replaced."""
    try:
        load_summary(path)
    except InputError as error:
        return not isinstance(error, WrongTypeError)
    return True


def _is_signed_failure(path: Path) -> bool:
    return bool(re.search(rb"\(hpcqc \S+\)\s*\Z", read_start(path, MAX_TEXT_BYTES)))
