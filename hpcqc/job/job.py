"""A job: validated, resolved, and standing alone once its files are read."""

import logging
import math
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import tomli_w

from hpcqc.job.build.bases import Bases, basis_keys
from hpcqc.job.build.calibration import Calibration
from hpcqc.job.build.dynamics import goal_above_floor, is_lossy
from hpcqc.job.build.lines import complete_lines, listed_lines
from hpcqc.job.inputs import Reader, Stored, for_each
from hpcqc.job.resolve import resolve
from hpcqc.job.schema.keys import flatten, nested
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.tables import FILE_KEYS, Tables
from hpcqc.job.schema.target import TargetTable
from hpcqc.job.schema.validation import validate
from hpcqc.job.starts.automatic import automatic_start
from hpcqc.model.device.device import Device
from hpcqc.model.device.parameters import Offsets
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import label_of, located
from hpcqc.runtime.files.file_types import FileType, wrong_type
from hpcqc.runtime.files.hdf5 import file_type
from hpcqc.runtime.files.text import read_toml
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.costs.guard import GuardLevels

_HERE = Path()
_BASIS_KEYS = ("pulse.splines", "pulse.carriers_ghz")
_SCHEME_KEY = "integrator.scheme"
# What a resumed run may change: how hard it tries, not what it solves.
_EFFORT_PREFIXES = ("optimizer.", "target.max_", "target.settle")


class Additions(NamedTuple):
    """What an earlier search found that it had to add, and the next may begin with."""

    levels: tuple[int, ...] = ()  # on each qudit
    members: tuple[Offsets, ...] = ()  # of the ensemble


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """An optimal control problem with its goal, its start and its optimiser's settings.

    Make one with `load` or `from_dict`. Bad input raises InputError, which is a ValueError.
    """

    name: str
    settings: Settings  # with every default filled in
    problem: Problem
    notes: tuple[str, ...]  # what the user should be told before the work starts
    bases: Bases  # that its coefficients may be in
    calibration: Calibration
    _tables: Tables = field(repr=False)
    _start: RealArray | None = field(repr=False)  # None if the start is automatic
    additions: Additions = field(default_factory=Additions)
    start_error: float | None = None  # of a start that met the goal before it was refitted, without losses

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Self:
        """Read a TOML file. `overrides` maps "table.key" to a value, or to None to remove the key."""
        path = Path(path)
        with located(path):
            tables = load_tables(path).overridden(overrides or {}, _HERE, path.parent)
            return cls.from_tables(tables, path.stem)

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Self:
        """Make a job of a job file's tables. Arrays, SciPy sparse matrices and Qobjs may go where a file would."""
        return cls.from_tables(Tables().overridden(tables, _HERE), "job")

    @classmethod
    def from_tables(cls, tables: Tables, name: str) -> Self:
        """Validate the tables, read the files that they name, and build the problem."""
        reader = Reader(tables.sources)
        resolved = resolve(validate(tables.nested()), reader)
        return cls(
            name=name,
            settings=resolved.settings,
            problem=resolved.problem,
            notes=tuple(reader.notes),
            bases=resolved.bases,
            calibration=resolved.calibration,
            _tables=replace(tables, sources=reader.read),
            _start=resolved.start,
        )

    @classmethod
    def restore(cls, text: str, inputs: Mapping[str, Any], name: str, defaulted: Iterable[str] = ()) -> Self:
        """Make a job of what `to_toml` and `inputs` gave. `defaulted` lists the keys that the user did not give."""
        sources = {key: Stored(inputs[stored]) for key, stored in FILE_KEYS.items() if stored in inputs}
        tables = Tables(flatten(tomllib.loads(text)), sources, frozenset(defaulted))
        return cls.from_tables(tables, name)

    @property
    def device(self) -> Device | None:
        """The qudits with their couplings and lines, or None for custom matrices."""
        return self.problem.device

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """Return a copy with these keys changed, and with the defaults that depend on them derived anew."""
        if not overrides:
            return self
        return self.from_tables(self._tables.overridden(overrides, _HERE), self.name)

    def as_given(self, overrides: Mapping[str, Any]) -> Self:
        """Return the job of the user's own keys and these changes, whatever defaults were stored or chosen since."""
        return self.from_tables(self.given_tables.overridden(overrides, _HERE), self.name)

    @property
    def given_tables(self) -> Tables:
        """The keys that the user gave, with their files' contents."""
        return self._tables.given()

    @property
    def derived(self) -> list[str]:
        """The keys that have a value, though the user gave them none."""
        given = self.given_tables.values
        return [key for key, value in self._values().items() if value is not None and key not in given]

    @property
    def defaulted(self) -> list[str]:
        """The keys of the pulse's basis that the user left open, and that a search may therefore change."""
        given = self.given_tables.values
        return [key for key in _BASIS_KEYS if key not in given]

    def may_refine(self, key: str) -> bool:
        """Whether the user left this key of the basis open in [pulse], and some line of splines takes it from there."""
        if key not in self.defaulted:
            return False
        name = key.removeprefix("pulse.")
        pairs = zip(listed_lines(self.settings, len(self.lines)), self.lines, strict=True)
        return any(line.shape == "splines" and getattr(listed, name) is None for listed, line in pairs)

    @cached_property
    def lines(self) -> list[LineTable]:
        """A table for each line, with every key of [pulse] and [instrument] that applies to it."""
        return complete_lines(self.settings, self.problem.basis.controls)

    @property
    def line_rotations_ghz(self) -> list[float]:
        """The laboratory frequency of each line's frame. It is 0 for a line with no mixer, and for custom matrices."""
        rotations = self.settings.system.rotation_ghz
        if self.device is None or rotations is None:
            return [0.0] * self.problem.basis.controls
        by_qudit = for_each("system.rotation_ghz", rotations, len(self.device.qudits), "qudits")
        return [0.0 if line.is_real else by_qudit[line.qudits[0]] for line in self.device.lines]

    def on_every_line(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return changes to keys of [pulse] and [instrument], together with the removal of the lines' own values."""
        removals: dict[str, Any] = {}
        for key in changes:
            table, _, name = key.partition(".")
            if table in ("pulse", "instrument") and name in LineTable.model_fields:
                for number in range(len(self.settings.line)):
                    removals[f"line.{number}.{name}"] = None
        return {**removals, **changes}

    def with_basis_of(self, other: "Job") -> Self:
        """Return this job with the other's splines, carriers and scheme, as far as the user left them open.

        An earlier release or a search may have chosen others than this job's defaults.
        """
        keys = []
        has_as_many_lines = self.problem.basis.controls == other.problem.basis.controls
        if has_as_many_lines and self.problem.smooth_basis != other.problem.smooth_basis:
            keys += self.defaulted
        if self.problem.scheme != other.problem.scheme and _SCHEME_KEY in self.derived:
            keys.append(_SCHEME_KEY)
        if not keys:
            return self
        values = other._values()
        return self.rebased({key: values[key] for key in keys})

    def in_basis(self, basis: PulseBasis) -> Self:
        """Return this job in another basis, which has to be one that its `bases` admit."""
        if basis == self.problem.basis:
            return self
        open_pulse = self.settings.pulse.model_copy(update={"splines": None, "carriers_ghz": None})
        table = basis_keys(self.settings.model_copy(update={"pulse": open_pulse}), basis)
        return self.rebased({key: getattr(table, key.removeprefix("pulse.")) for key in self.defaulted})

    def rebased(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with a search's choices for these keys.

        Unlike in `updated`, what the user left open stays so, and a start of bare coefficients keeps its meaning.
        """
        has_bare_start = self.settings.start.kind == "file" and not isinstance(self.inputs["start"], dict)
        if has_bare_start and self._is_basis_changed_by(changes):
            changes = {**changes, "start.file": Pulse(self.problem.basis, self.start())}
        open_keys = set(self.defaulted)
        if _SCHEME_KEY in self.derived:
            open_keys.add(_SCHEME_KEY)
        tables = self._tables.overridden(changes, _HERE)
        return self.from_tables(replace(tables, defaulted=tables.defaulted | open_keys), self.name)

    def _is_basis_changed_by(self, changes: Mapping[str, Any]) -> bool:
        values = self._values()
        return any(key in changes and not _same(values[key], changes[key]) for key in _BASIS_KEYS)

    def to_toml(self) -> str:
        """Return the text of a job file, with every default filled in."""
        return tomli_w.dumps(self.settings.tables())

    def request_toml(self) -> str:
        """Return the text of `to_toml`, but with the user's value where one was adjusted, as a duration may be."""
        return tomli_w.dumps(nested({**self._values(), **self.given_tables.values}))

    @property
    def inputs(self) -> dict[str, Any]:
        """What the job's files or objects held: an array, or a dictionary of arrays, for each."""
        return {FILE_KEYS[key]: content for key, content in self._contents().items()}

    @property
    def has_default_guard_weights(self) -> bool:
        is_default = any(isinstance(cost, GuardLevels) and cost.is_default for cost in self.problem.costs)
        return is_default and self.settings.objective.forbidden_weight is None

    @property
    def has_automatic_goal(self) -> bool:
        return "target.max_infidelity" not in self.given_tables.values

    @cached_property
    def pursued(self) -> TargetTable:
        """The goals that a search works for, which may be stricter than the job's. Only those decide the verdict."""
        target = self.settings.target
        infidelity = target.max_infidelity
        if self.has_automatic_goal:  # One that is loose for the want of a floor is no reason to stop lowering the loss.
            infidelity = min(infidelity, goal_above_floor(self.problem))
        population = target.max_guard_population or _strictest(cost.population_goal for cost in self.problem.costs)
        goals = {
            "max_infidelity": infidelity,
            "max_coherent_infidelity": _strictest([target.max_coherent_infidelity, self.start_error]),
            "max_guard_population": population,
        }
        return target.model_copy(update=goals)

    def figures(self) -> dict[str, Any]:
        """Return the resolved sizes, by their JSON keys."""
        problem = self.problem
        basis = problem.basis
        figures: dict[str, Any] = {"steps": problem.steps}
        if not basis.is_held:
            figures["splines"] = basis.splines
            figures["carriers_ghz"] = self.settings.pulse.model_dump()["carriers_ghz"]
        figures["duration_ns"] = basis.duration
        rates = [line.rate_ghz for line in self.lines]
        if len(set(rates)) > 1:
            figures["line_rates_ghz"] = rates
        elif rates[0]:
            figures["rate_ghz"] = rates[0]
            figures["samples"] = round(rates[0] * basis.duration)
        for key, value in problem.dynamics.stated().items():
            figures[key.removeprefix("objective.")] = value
        if is_lossy(problem):
            goals = {"max_infidelity", "max_coherent_infidelity"}
            figures |= self.settings.target.model_dump(include=goals, exclude_none=True)
        return figures

    def announce(self) -> None:
        """Log the job's notes."""
        for note in self.notes:
            logging.getLogger(__name__).warning("%s", note, extra=label_of(note))

    def start(self, attempt: int = 0) -> RealArray:
        """Return the first coefficients (D,), in the lines' units. Only an automatic start differs between attempts."""
        if self._start is None:
            return automatic_start(self.problem, self.settings.start.seed, attempt)
        return self._start.copy()

    def differences(self, other: "Job") -> tuple[list[str], list[str]]:
        """Return the keys that differ: those that alter the problem, and those that only alter the effort."""
        values = self._values() | self._contents()
        other_values = other._values() | other._contents()
        differing = [key for key in values | other_values if not _same(values.get(key), other_values.get(key))]
        of_problem = [key for key in differing if not key.startswith(_EFFORT_PREFIXES)]
        of_effort = [key for key in differing if key.startswith(_EFFORT_PREFIXES)]
        return of_problem, of_effort

    def _values(self) -> dict[str, Any]:
        """Return the resolved settings, by their dotted keys."""
        return flatten(self.settings.tables())

    def _contents(self) -> dict[str, Any]:
        """Return what the job's files or objects held, by the dotted keys that name them."""
        return {key: source.content for key, source in self._tables.sources.items()}

    def __repr__(self) -> str:
        return f"<Job {self.name}: {self.problem.system.levels} levels, {self.problem.basis.size} coefficients>"


def as_job(given: object, function: str, ranks: Ranks) -> Job:
    """Collective. Return the job itself, or the one in a file, which only the root reads."""
    if isinstance(given, str | os.PathLike):
        return ranks.on_root(lambda: Job.load(given))
    if not isinstance(given, Job):
        raise TypeError(f"{function} takes a Job, or the path of a job file. Make a Job of tables with Job.from_dict.")
    return given


def load_tables(path: Path) -> Tables:
    """Read a job file's tables. A file of another type is refused for what it is."""
    actual_type = file_type(path)
    if actual_type not in (None, FileType.JOB):
        raise wrong_type(actual_type, FileType.JOB)
    return Tables().overridden(read_toml(path), path.parent)


def _strictest(goals: Iterable[float | None]) -> float | None:
    """Return the least of the goals that are set, or None if none is."""
    return min((goal for goal in goals if goal), default=None)


def _same(first: Any, second: Any) -> bool:
    """Whether two values are equal but for round-off, which derived ones pick up from one machine to the next."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return type(first) is type(second) and np.array_equal(first, second)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9)
    return bool(first == second)
