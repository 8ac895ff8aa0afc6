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
from hpcqc.job.build.lines import complete_lines
from hpcqc.job.inputs import Reader, Stored, for_each
from hpcqc.job.resolve import resolve
from hpcqc.job.schema.keys import flatten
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
_BASIS_KEYS, _SCHEME = ("pulse.splines", "pulse.carriers_ghz"), "integrator.scheme"
_GOALS = {"max_infidelity", "max_coherent_infidelity"}
# What a resumed run may change: how hard it tries, not what it solves.
_EFFORT = ("optimizer.", "target.max_", "target.settle")


class Additions(NamedTuple):
    """What an earlier search found that it had to add, and the next may begin with."""

    levels: tuple[int, ...] = ()  # on each qudit
    members: tuple[Offsets, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """Make one with `load` or `from_dict`. Bad input raises InputError, which is a ValueError."""

    name: str
    settings: Settings  # with every default filled in
    problem: Problem
    notes: tuple[str, ...]  # what the user should be told before the work starts
    bases: Bases  # that its coefficients may be in
    calibration: Calibration
    _tables: Tables = field(repr=False)
    _start: RealArray | None = field(repr=False)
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
        """The tables of a job file. Arrays, SciPy sparse matrices and QuTiP Qobjs may go where a file would."""
        return cls.from_tables(Tables().overridden(tables, _HERE), "job")

    @classmethod
    def from_tables(cls, tables: Tables, name: str) -> Self:
        reader = Reader(tables.sources)
        settings, problem, start, bases, calibration = resolve(validate(tables.nested()), reader)
        tables = replace(tables, sources=reader.read)
        return cls(name, settings, problem, tuple(reader.notes), bases, calibration, tables, start)

    @classmethod
    def restore(cls, text: str, inputs: Mapping[str, Any], name: str, defaulted: Iterable[str] = ()) -> Self:
        """The inverse of `to_toml` and `inputs`. `defaulted` lists the keys in the text that the user did not give."""
        sources = {key: Stored(inputs[stored]) for key, stored in FILE_KEYS.items() if stored in inputs}
        return cls.from_tables(Tables(flatten(tomllib.loads(text)), sources, frozenset(defaulted)), name)

    @property
    def device(self) -> Device | None:
        """None for custom matrices."""
        return self.problem.device

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """A copy with these keys changed, and with the defaults that depend on them derived anew."""
        return self.from_tables(self._tables.overridden(overrides, _HERE), self.name) if overrides else self

    def as_given(self, overrides: Mapping[str, Any]) -> Self:
        """What the user's own keys give with these changes, whatever defaults were stored or chosen since."""
        return self.from_tables(self._tables.given().overridden(overrides, _HERE), self.name)

    @property
    def given_tables(self) -> Tables:
        return self._tables.given()

    @property
    def derived(self) -> list[str]:
        """The keys that have a value, though the user gave them none."""
        given = self._tables.given().values
        return [key for key, value in flatten(self.settings.tables()).items() if value is not None and key not in given]

    @property
    def defaulted(self) -> list[str]:
        """The keys of the pulse's basis that the user left open, and that a search may therefore change."""
        return [key for key in _BASIS_KEYS if key not in self._tables.given().values]

    def may_refine(self, key: str) -> bool:
        """Whether some line of splines takes this key of the basis from [pulse], where the user left it open."""
        name = key.removeprefix("pulse.")
        listed = self.settings.line or [LineTable()] * len(self.lines)
        pairs = zip(listed, self.lines, strict=True)
        return key in self.defaulted and any(line.shape == "splines" and not getattr(own, name) for own, line in pairs)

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
        """These changes to keys of [pulse] and [instrument], with the removal of any line's own values of them."""
        names = {key.rpartition(".")[2] for key in changes if key.startswith(("pulse.", "instrument."))}
        numbers = range(len(self.settings.line))
        removed = [f"line.{number}.{name}" for number in numbers for name in names & LineTable.model_fields.keys()]
        return {**dict.fromkeys(removed), **changes}

    def with_basis_of(self, other: "Job") -> Self:
        """With those keys and an open scheme as the other has them, by an earlier release's choice or a search's."""
        mine, theirs = self.problem, other.problem
        keys = self.defaulted * (
            mine.basis.controls == theirs.basis.controls and mine.smooth_basis != theirs.smooth_basis
        )
        keys += [_SCHEME] * (mine.scheme != theirs.scheme and _SCHEME in self.derived)
        return self.rebased({key: flatten(other.settings.tables())[key] for key in keys}) if keys else self

    def in_basis(self, basis: PulseBasis) -> Self:
        """With one that its `bases` admit."""
        if basis == self.problem.basis:
            return self
        left_open = self.settings.pulse.model_copy(update={"splines": None, "carriers_ghz": None})
        keys = basis_keys(self.settings.model_copy(update={"pulse": left_open}), basis)
        return self.rebased({key: getattr(keys, key.removeprefix("pulse.")) for key in self.defaulted})

    def rebased(self, changes: Mapping[str, Any]) -> Self:
        """As `updated`, but what was left open stays so, and a start of bare coefficients keeps its meaning."""
        if self.settings.start.kind == "file" and not isinstance(self.inputs["start"], dict):
            own = flatten(self.settings.tables())
            if not all(_same(own[key], changes[key]) for key in _BASIS_KEYS if key in changes):
                changes = {**changes, "start.file": Pulse(self.problem.basis, self.start())}
        tables = self._tables.overridden(changes, _HERE)
        tables = replace(tables, defaulted=tables.defaulted | {*self.defaulted, *{_SCHEME} & set(self.derived)})
        return self.from_tables(tables, self.name)

    def to_toml(self) -> str:
        """As a job file, with every default filled in."""
        return tomli_w.dumps(self.settings.tables())

    def request_toml(self) -> str:
        """As `to_toml`, but a value that had to be adjusted, such as an instrument's duration, stands as given."""
        return tomli_w.dumps(Tables({**flatten(self.settings.tables()), **self._tables.given().values}).nested())

    @property
    def inputs(self) -> dict[str, Any]:
        """What the job's files or objects held: an array, or a dictionary of arrays, for each."""
        return {FILE_KEYS[key]: source.content for key, source in self._tables.sources.items()}

    @property
    def has_default_guard_weights(self) -> bool:
        is_default = any(isinstance(cost, GuardLevels) and cost.is_default for cost in self.problem.costs)
        return is_default and self.settings.objective.forbidden_weight is None

    @property
    def has_automatic_goal(self) -> bool:
        return "target.max_infidelity" not in self._tables.given().values

    @cached_property
    def pursued(self) -> TargetTable:
        """The goal that a search works for. Only the job's own decides the verdict."""
        goal, wishes = self.settings.target, [cost.population_goal for cost in self.problem.costs]
        most = goal.max_guard_population or min(filter(None, wishes), default=None)
        infidelity = goal.max_infidelity
        if self.has_automatic_goal:  # One that is loose for the want of a floor is no reason to stop lowering the loss.
            infidelity = min(infidelity, goal_above_floor(self.problem))
        coherent = min(filter(None, [goal.max_coherent_infidelity, self.start_error]), default=None)
        wished = {"max_guard_population": most, "max_infidelity": infidelity, "max_coherent_infidelity": coherent}
        return goal.model_copy(update=wished)

    def figures(self) -> dict[str, Any]:
        """The resolved sizes, by their JSON keys."""
        problem, basis, rate = self.problem, self.problem.basis, self.settings.instrument.rate_ghz
        goals = self.settings.target.model_dump(include=_GOALS, exclude_none=True)
        splines = {"splines": basis.splines, "carriers_ghz": self.settings.pulse.model_dump()["carriers_ghz"]}
        return {
            "steps": problem.steps,
            **({} if basis.is_held else splines),
            "duration_ns": basis.duration,
            **({"rate_ghz": rate, "samples": round(rate * basis.duration)} if rate else {}),
            **{key.removeprefix("objective."): value for key, value in problem.dynamics.stated().items()},
            **(goals if is_lossy(problem) else {}),
        }

    def announce(self) -> None:
        for note in self.notes:
            logging.getLogger(__name__).warning("%s", note, extra=label_of(note))

    def start(self, attempt: int = 0) -> RealArray:
        """(D,) rad/ns. Only an automatic start differs from one attempt to the next."""
        return (
            automatic_start(self.problem, self.settings.start.seed, attempt)
            if self._start is None
            else self._start.copy()
        )

    def differences(self, other: "Job") -> tuple[list[str], list[str]]:
        """The keys that differ: those that alter the problem, and those that only alter the effort."""
        mine, theirs = ({**flatten(job.settings.tables()), **job._contents()} for job in (self, other))
        keys = [key for key in mine | theirs if not _same(mine.get(key), theirs.get(key))]
        return [key for key in keys if not key.startswith(_EFFORT)], [key for key in keys if key.startswith(_EFFORT)]

    def _contents(self) -> dict[str, Any]:
        return {key: source.content for key, source in self._tables.sources.items()}

    def __repr__(self) -> str:
        return f"<Job {self.name}: {self.problem.system.levels} levels, {self.problem.basis.size} coefficients>"


def as_job(given: object, function: str, ranks: Ranks) -> Job:
    """Collective. The job itself, or the one in a file, which only the root reads."""
    if isinstance(given, str | os.PathLike):
        return ranks.on_root(lambda: Job.load(given))
    if not isinstance(given, Job):
        raise TypeError(f"{function} takes a Job, or the path of a job file. Make a Job of tables with Job.from_dict.")
    return given


def load_tables(path: Path) -> Tables:
    if (found := file_type(path)) not in (None, FileType.JOB):
        raise wrong_type(found, FileType.JOB)
    return Tables().overridden(read_toml(path), path.parent)


def _same(first: Any, second: Any) -> bool:
    """Equal but for round-off, which derived values pick up from one machine to the next."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return type(first) is type(second) and np.array_equal(first, second)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9)
    return bool(first == second)
