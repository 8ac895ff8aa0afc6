"""A campaign file: a base job, with cases crossed with a grid."""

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
from typing import Any, Self
from urllib.parse import quote

from hpcqc.job.job import Job, load_tables
from hpcqc.job.schema.keys import dotted
from hpcqc.job.schema.tables import Tables
from hpcqc.job.schema.validation import nearest
from hpcqc.runtime.errors import InputError, label_of, located
from hpcqc.runtime.files.hdf5 import require_kind
from hpcqc.runtime.files.kinds import FileKind
from hpcqc.runtime.files.text import read_toml
from hpcqc.runtime.limits import MAX_CASES, require_at_most

_log = logging.getLogger(__name__)

_KEYS = ("job", "case", "grid")
_LONGEST_STEM = 150  # bytes; file systems allow 255, and drafts need some of that


@dataclass(frozen=True)
class Case:
    name: str
    varied: dict[str, Any]  # by "table.key"

    @property
    def stem(self) -> str:
        """The name as a file's, percent-encoded so that it can mean nothing to a shell or as a path."""
        stem = re.sub(r"^[.=+-]", lambda first: f"%{ord(first[0]):02X}", quote(self.name, safe="=,+"))
        if len(stem) <= _LONGEST_STEM:
            return stem
        return f"{stem[: _LONGEST_STEM - 13]}~{hashlib.sha256(self.name.encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class Campaign:
    path: Path
    base: Tables
    cases: tuple[Case, ...]

    @classmethod
    def load(cls, path: Path, overrides: Mapping[str, Any]) -> Self:
        """`overrides` apply to the base job. The cases' own jobs are checked when they are made."""
        require_kind(path, FileKind.CAMPAIGN)
        with located(path):
            tables = {key.lower(): value for key, value in read_toml(path).items()}
            for key in tables.keys() - set(_KEYS):
                raise InputError(f"{key}: unknown key. {nearest(key, _KEYS)}")
            if not isinstance(tables.get("job"), str):
                raise InputError('job: the base job is missing. Name its file, as in job = "swap6.toml".')
            job_path = path.parent / tables["job"]
            with located(job_path):
                base = load_tables(job_path).overridden(overrides, Path(), job_path.parent)
            cases = _cross(_listed(tables.get("case", [{}])), _grid(tables.get("grid", {})), job_path.stem)
            _require_distinct(cases)
        return cls(path, base, cases)

    @classmethod
    def of(cls, job: Job, cases: Sequence[Mapping[str, Any]] | None, grid: Mapping[str, Any] | None) -> Self:
        """From the tables that a file would have. NumPy's numbers and arrays count as plain ones."""
        try:
            listed, axes = json.loads(json.dumps([[{}] if cases is None else cases, grid or {}], default=_plain))
        except TypeError as error:
            raise InputError(f"cases and grid: {error}. Give numbers, text and lists, as a file would.") from None
        crossed = _cross(_listed(listed), _grid(axes), job.name)
        _require_distinct(crossed)
        return cls(Path("campaign"), job.given_tables, crossed)

    def job(self, case: Case) -> Job:
        with self.located(case):
            return Job.from_tables(self.base.overridden(case.varied, self.path.parent), case.name)

    def located(self, case: Case) -> AbstractContextManager[None]:
        return located(f"{self.path}: case {case.name!r}")


def announce(notes: Mapping[str, Case], most: int) -> None:
    """Each note once, with one of the cases that it concerns."""
    for note, case in list(notes.items())[:most]:
        _log.warning("case %r: %s", case.name, note, extra=label_of(note))
    if len(notes) > most:
        _log.warning("and %d more such notes, which `hpcqc check` shows", len(notes) - most)


def _plain(value: Any) -> Any:
    if isinstance(value, range) or hasattr(value, "tolist"):
        return list(value) if isinstance(value, range) else value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a {type(value).__name__} cannot be varied")


def _listed(entries: Any) -> list[tuple[str | None, dict[str, Any]]]:
    if not isinstance(entries, list) or not entries or not all(isinstance(entry, dict) for entry in entries):
        raise InputError("case: give each case as a table that starts with [[case]].")
    listed = []
    for number, entry in enumerate(entries, start=1):
        with located(f"case {number}"):
            name = next((value for key, value in entry.items() if key.lower() == "name"), None)
            if name is not None and not (isinstance(name, str) and name.strip()):
                raise InputError(f"name: {name!r} is not allowed here. Give some text in quotes.")
            listed.append((name, dotted({key: value for key, value in entry.items() if key.lower() != "name"})))
    return listed


def _grid(table: Any) -> dict[str, list[Any]]:
    with located("grid"):
        if not isinstance(table, dict):
            raise InputError("give it as a table that starts with [grid].")
        grid = dotted(table)
        for key, values in grid.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"{key}: {values!r} is not allowed here. Give a list of the values to try.")
    return grid


def _cross(listed: list[tuple[str | None, dict[str, Any]]], grid: dict[str, list[Any]], base: str) -> tuple[Case, ...]:
    count = len(listed) * math.prod(map(len, grid.values()))
    require_at_most(count, MAX_CASES, "cases", "Shorten the grid, or split the campaign.")
    cases = []
    for name, own in listed:
        for key in own.keys() & grid.keys():
            raise InputError(f"{key}: is set both by a case and by the grid. Remove one.")
        for values in itertools.product(*grid.values()):
            point = dict(zip(grid, values, strict=True))
            parts = [name, *_labels(point)] if name else _labels(own | point)
            cases.append(Case("-".join(parts) or base, own | point))
    return tuple(cases)


def _labels(varied: dict[str, Any]) -> list[str]:
    """Like seed=3, with the table's name only where the key alone would be ambiguous."""
    short = [key.rpartition(".")[2] for key in varied]
    return [
        f"{name if short.count(name) == 1 else key}={as_text(value)}"
        for name, (key, value) in zip(short, varied.items(), strict=True)
    ]


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)


def _require_distinct(cases: tuple[Case, ...]) -> None:
    """Also on a file system that ignores letter case."""
    seen: dict[str, Case] = {}
    for case in cases:
        rival = seen.setdefault(unicodedata.normalize("NFC", case.name).casefold(), case)
        if rival is not case:
            raise InputError(
                f"the cases {rival.name!r} and {case.name!r} would collide in one file. "
                "Give each case its own name, and list each value of the grid once."
            )
