"""A campaign's definition: a base job, and a list of cases that is crossed with a grid."""

import hashlib
import itertools
import json
import logging
import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from hpcqc.job.job import Job, load_tables
from hpcqc.job.schema.keys import dotted
from hpcqc.job.schema.tables import Tables
from hpcqc.job.schema.validation import nearest
from hpcqc.runtime.errors import InputError, label_of, located
from hpcqc.runtime.files.file_types import FileType
from hpcqc.runtime.files.hdf5 import require_type
from hpcqc.runtime.files.text import read_toml
from hpcqc.runtime.limits import MAX_CASES, require_at_most

_log = logging.getLogger(__name__)

_KEYS = ("job", "case", "grid")
_LONGEST_STEM = 150  # bytes. File systems allow 255, and the names of temporary files add to it.


@dataclass(frozen=True)
class Case:
    name: str
    varied: dict[str, Any]  # its changes to the base job, by "table.key"

    @property
    def stem(self) -> str:
        """The name of the case's files, percent-encoded so that it means nothing to a shell or as a path."""
        stem = quote(self.name, safe="=,+")
        stem = re.sub(r"^[.=+-]", lambda first: f"%{ord(first[0]):02X}", stem)
        if len(stem) <= _LONGEST_STEM:
            return stem
        ending = "~" + hashlib.sha256(self.name.encode()).hexdigest()[:12]
        return stem[: _LONGEST_STEM - len(ending)] + ending


class _Entry(NamedTuple):
    """One [[case]] table, before it is crossed with the grid."""

    name: str | None
    changes: dict[str, Any]


@dataclass(frozen=True)
class Campaign:
    path: Path
    base: Tables
    cases: tuple[Case, ...]

    @classmethod
    def load(cls, path: Path, overrides: Mapping[str, Any]) -> Self:
        """Read a campaign's file. `overrides` apply to the base job. A case's own job is checked when it is made."""
        require_type(path, FileType.CAMPAIGN)
        with located(path):
            tables = {key.lower(): value for key, value in read_toml(path).items()}
            unknown = [key for key in tables if key not in _KEYS]
            if unknown:
                raise InputError(f"{unknown[0]}: unknown key. {nearest(unknown[0], _KEYS)}")
            if not isinstance(tables.get("job"), str):
                raise InputError('job: the base job is missing. Name its file, as in job = "swap6.toml".')
            job_path = path.parent / tables["job"]
            with located(job_path):
                base = load_tables(job_path).overridden(overrides, Path(), job_path.parent)
            cases = _crossed_cases(tables.get("case", [{}]), tables.get("grid", {}), job_path.stem)
        return cls(path, base, cases)

    @classmethod
    def of(cls, job: Job, cases: Sequence[Mapping[str, Any]] | None, grid: Mapping[str, Any] | None) -> Self:
        """Make a campaign from the tables that a file would have. NumPy's numbers and arrays count as plain ones."""
        case_tables = [{}] if cases is None else _as_json_values(cases)
        grid_table = _as_json_values(grid or {})
        return cls(Path("campaign"), job.given_tables, _crossed_cases(case_tables, grid_table, job.name))

    def job(self, case: Case) -> Job:
        with self.located(case):
            return Job.from_tables(self.base.overridden(case.varied, self.path.parent), case.name)

    def located(self, case: Case) -> AbstractContextManager[None]:
        """Name the campaign and the case in any error that is raised inside."""
        return located(f"{self.path}: case {case.name!r}")


def announce(notes: Mapping[str, Case], most: int) -> None:
    """Log up to `most` notes, each with one of the cases that it concerns."""
    for note, case in list(notes.items())[:most]:
        _log.warning("case %r: %s", case.name, note, extra=label_of(note))
    if len(notes) > most:
        _log.warning("and %d more such notes, which `hpcqc check` shows", len(notes) - most)


def as_text(value: Any) -> str:
    """Return text as it is, and any other value as compact JSON."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)


def _as_json_values(tables: Any) -> Any:
    """Return a copy that holds only numbers, text, lists and dictionaries, as the folder's list of cases will."""

    def plain(value: Any) -> Any:
        if isinstance(value, range):
            return list(value)
        if hasattr(value, "tolist"):
            return value.tolist()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise TypeError(f"a {type(value).__name__} cannot be varied")

    try:
        return json.loads(json.dumps(tables, default=plain))
    except TypeError as error:
        raise InputError(f"cases and grid: {error}. Give numbers, text and lists, as a file would.") from None


def _crossed_cases(case_tables: Any, grid_table: Any, base_name: str) -> tuple[Case, ...]:
    """Return a case for each [[case]] at each node of the [grid]."""
    entries = _read_entries(case_tables)
    grid = _read_grid(grid_table)
    count = len(entries) * math.prod(map(len, grid.values()))
    require_at_most(count, MAX_CASES, "cases", "Shorten the grid, or split the campaign.")

    cases = []
    for entry in entries:
        set_twice = [key for key in entry.changes if key in grid]
        if set_twice:
            raise InputError(f"{set_twice[0]}: is set both by a case and by the grid. Remove one.")
        for values in itertools.product(*grid.values()):
            node = dict(zip(grid, values, strict=True))
            varied = entry.changes | node
            labels = [entry.name, *_labels(node)] if entry.name else _labels(varied)
            cases.append(Case("-".join(labels) or base_name, varied))
    _require_distinct(cases)
    return tuple(cases)


def _read_entries(tables: Any) -> list[_Entry]:
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("case: give each case as a table that starts with [[case]].")
    entries = []
    for number, table in enumerate(tables, start=1):
        with located(f"case {number}"):
            name = next((value for key, value in table.items() if key.lower() == "name"), None)
            if name is not None and not (isinstance(name, str) and name.strip()):
                raise InputError(f"name: {name!r} is not allowed here. Give some text in quotes.")
            changes = {key: value for key, value in table.items() if key.lower() != "name"}
            entries.append(_Entry(name, dotted(changes)))
    return entries


def _read_grid(table: Any) -> dict[str, list[Any]]:
    with located("grid"):
        if not isinstance(table, dict):
            raise InputError("give it as a table that starts with [grid].")
        grid = dotted(table)
        for key, values in grid.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"{key}: {values!r} is not allowed here. Give a list of the values to try.")
    return grid


def _labels(varied: dict[str, Any]) -> list[str]:
    """Return labels such as seed=3, with the table's name only where the key alone would be ambiguous."""
    short_keys = [key.rpartition(".")[2] for key in varied]
    labels = []
    for short_key, (key, value) in zip(short_keys, varied.items(), strict=True):
        shown_key = short_key if short_keys.count(short_key) == 1 else key
        labels.append(f"{shown_key}={as_text(value)}")
    return labels


def _require_distinct(cases: Sequence[Case]) -> None:
    """Refuse two cases that would share a file, even if only on a file system that ignores letter case."""
    seen: dict[str, Case] = {}
    for case in cases:
        folded = unicodedata.normalize("NFC", case.name).casefold()
        if folded in seen:
            raise InputError(
                f"the cases {seen[folded].name!r} and {case.name!r} would collide in one file. "
                "Give each case its own name, and list each value of the grid once."
            )
        seen[folded] = case
