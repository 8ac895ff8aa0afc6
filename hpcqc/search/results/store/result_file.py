"""The result file, which is also the checkpoint."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.migration import likely_defaults
from hpcqc.job.schema.tables import FILE_KEYS
from hpcqc.job.starts.coefficients import as_coefficients, put_pulse
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.files import atomic, hdf5
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.search.results.record import Iteration, Record, Trial
from hpcqc.search.results.store.collective import lay_out, write_rows
from hpcqc.search.results.store.common import get_job, get_job_text, put_inputs, put_job, put_provenance, units_of
from hpcqc.search.results.store.image import SparseImage
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import ALWAYS_REPORTED, Terms
from hpcqc.simulation.resources.layout import Layout

Row = TypeVar("Row", Iteration, Trial)

_SAMPLES_PER_PERIOD = 8
_MOST_SAMPLES = 200_000
_COLUMN_UNITS = {"seconds": "s", "duration_ns": "ns"}


class Populations(NamedTuple):
    times: RealArray  # (samples,)
    levels: RealArray  # (E, samples, N)
    guard_peaks: RealArray  # (E, samples)


def save_checkpoint(path: Path, record: Record) -> None:
    """Write the record from one rank, without the parts that take a replay."""
    atomic.publish(_image(record, None).write_draft(path), path)


def save_result(path: Path, record: Record, replay: Replay, ranks: Ranks) -> None:
    """Collective. Write the whole file, with each rank writing its own columns, or levels, of the replay."""
    draft = ranks.on_root(lambda: _image(record, replay).write_draft(path))
    playback = replay.playback
    columns = range(replay.columns.start, replay.columns.stop)
    by_level = {
        _final_name(replay): _in_rotating_frame(replay, record.job.problem),
        "states/populations": playback.populations,
    }
    guard = {"states/guard_population": playback.guard_peaks}
    try:
        if playback.is_cut:
            write_rows(path, draft, ranks, columns, by_level, playback.levels)
            write_rows(path, draft, ranks, columns if ranks.is_root else (), guard)
        else:
            write_rows(path, draft, ranks, columns, by_level | guard)
        ranks.on_root(lambda: atomic.publish(draft, path))
    finally:
        if ranks.is_root:
            atomic.discard(draft)


def _in_rotating_frame(replay: Replay, problem: Problem) -> ComplexArray:
    """This rank's final states (columns, N) or density matrices (columns, N, N), with any counter-rotating terms."""
    playback = replay.playback
    finals = playback.final
    correction = problem.measurement.end
    if correction is not None and replay.final is not None:
        finals = correction.apply(replay.final)[playback.levels, replay.columns].T
    elif correction is not None:
        finals = correction.apply(correction.apply(finals).conj().swapaxes(1, 2))
    phases = np.exp(1j * problem.frame_energies[playback.levels] * problem.basis.duration)
    if finals.ndim == 3:
        phases = np.outer(phases, phases.conj())
    return np.asarray(finals * phases)


def _final_name(replay: Replay) -> str:
    return "states/final" if replay.playback.final.ndim == 2 else "states/density"


def _image(record: Record, replay: Replay | None) -> SparseImage:
    """The file in memory. With a replay, it has room for the states, which the ranks then fill in."""
    image = SparseImage()
    problem = record.job.problem
    units = units_of(record.job)
    with hdf5.drafted(hdf5.RESULT, record.status, image) as file:
        put_job(file, record.job)
        put_pulse(file, Pulse(problem.basis, record.coefficients), units.values)
        _put_rows(file, "history", Iteration, record.history, dual_infeasibility=units.gradient)
        _put_summary(file, record)
        timings = {f"seconds_in_{activity}": seconds for activity, seconds in record.timings.items()}
        put_provenance(file, record.job, record.ranks, optimizer=record.optimizer, **timings)
        _put_resume(file, record)
        if record.origin is not None:
            hdf5.put(file, "shortest/request", record.origin, "TOML")
            _put_rows(file, "shortest", Trial, record.trials)
        if replay is not None:
            _put_samples(file, problem, record.coefficients, units.values)
            _lay_out_states(file, problem, replay)
    return image


def _put_summary(file: h5py.File, record: Record) -> None:
    summary = record.summary()
    summary.pop("durations", None)  # They have a group of their own.
    as_json = {key: json.dumps(value) for key, value in summary.items() if isinstance(value, list | dict)}
    hdf5.put_attributes(file, "summary", summary | as_json)


def _put_resume(file: h5py.File, record: Record) -> None:
    request = record.request
    hdf5.put_attributes(file, "resume", vars(record.stage) | {"counter_rotating": None})  # That is the job's.
    hdf5.put(file, "resume/request", request.request_toml(), "TOML")
    file["resume/request"].attrs.update(defaulted=" ".join(request.defaulted), derived=" ".join(request.derived))
    hdf5.put(file, "resume/member_infidelities", record.terms.by_member, "1")
    changed_keys, _ = request.differences(record.job)
    if FILE_KEYS.keys() & changed_keys:
        put_inputs(file["resume"], request)
    hdf5.put(file, "resume/iterate", record.iterate, units_of(record.job).values)


def _lay_out_states(file: h5py.File, problem: Problem, replay: Replay) -> None:
    levels = problem.system.levels
    times = replay.playback.times
    final_shape = (levels,) if replay.playback.final.ndim == 2 else (levels, levels)
    hdf5.put(file, "states/time", times, "ns")
    lay_out(file, _final_name(replay), (problem.columns, *final_shape), complex, "1")
    lay_out(file, "states/populations", (problem.columns, len(times), levels), float, "1")
    lay_out(file, "states/guard_population", (problem.columns, len(times)), float, "1")


def _put_samples(file: h5py.File, problem: Problem, coefficients: RealArray, units: str) -> None:
    played = problem.signal.samples(coefficients)
    if played is not None:
        hdf5.put(file, "samples/p", played.real, units)
        hdf5.put(file, "samples/q", played.imag, units)
    else:
        for control, own in enumerate(problem.signal.line_samples(coefficients)):
            if own is not None:
                hdf5.put(file, f"samples/p{control}", own.real, units)
                hdf5.put(file, f"samples/q{control}", own.imag, units)
    times, samples = problem.signal.overview(coefficients, _SAMPLES_PER_PERIOD, _MOST_SAMPLES)
    hdf5.put(file, "pulse/time", times, "ns")
    hdf5.put(file, "pulse/p", samples.real, units)
    hdf5.put(file, "pulse/q", samples.imag, units)


def _put_rows(file: h5py.File, group: str, row_type: type[Row], rows: Sequence[Row], **units: str) -> None:
    for name, dtype in row_type.__annotations__.items():
        column = np.array([getattr(row, name) for row in rows], dtype)
        hdf5.put(file, f"{group}/{name}", column, (_COLUMN_UNITS | units).get(name, "1"))


def _get_rows(file: h5py.File, group: str, row_type: type[Row]) -> tuple[Row, ...]:
    if group not in file:
        return ()
    # A column that a later format added has a default.
    names = [name for name in row_type._fields if name in file[group] or name not in row_type._field_defaults]
    columns = (hdf5.get(file, f"{group}/{name}").tolist() for name in names)
    return tuple(row_type(**dict(zip(names, row, strict=True))) for row in zip(*columns, strict=True))


def _get_request(file: h5py.File) -> Job:
    listed = {name: str(keys).split() for name, keys in file["resume/request"].attrs.items()}
    if "derived" not in listed:
        listed["derived"] = likely_defaults(get_job(file, "resume/request"), listed.get("defaulted"))
    return get_job(file, "resume/request", listed["derived"])


def _get_summary(file: h5py.File) -> dict[str, Any]:
    summary = hdf5.get_attributes(file, "summary")
    for key, value in summary.items():
        if isinstance(value, str) and value.startswith(("[", "{")):
            summary[key] = json.loads(value)
    if "layout" in summary:  # Earlier files have the rows beside the layout, or not at all.
        summary["layout"].setdefault("rows", int(summary.pop("layout_rows", 1)))
    return summary


def _frozen(value: Any) -> Any:
    """The value with tuples in place of lists, as a `Stage` has them."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def load_summary(path: Path) -> dict[str, Any]:
    """Read just the figures, which is quick."""
    with hdf5.opened(path, hdf5.RESULT) as file:
        return _get_summary(file)


def load_record(path: Path) -> Record:
    with hdf5.opened(path, hdf5.RESULT) as file:
        summary = _get_summary(file)
        job = get_job(file)
        problem = job.problem
        cost_names = (*ALWAYS_REPORTED, *(cost.name for cost in problem.all_costs))
        costs = {name: summary.get(name, 0.0) for name in cost_names}
        by_member = tuple(map(float, file.get("resume/member_infidelities", ())))
        reported = (*problem.target.reports, *(key for cost in problem.costs for key in cost.reports))
        stage = {key: _frozen(value) for key, value in hdf5.get_attributes(file, "resume").items()}
        return Record(
            request=_get_request(file),
            job=job,
            status=summary["status"],
            coefficients=as_coefficients(hdf5.get(file, "coefficients"), problem.basis),
            terms=Terms(summary["discrete_infidelity"], costs, by_member),
            score=Score.from_figures(summary, reported) if "infidelity" in summary else None,
            stage=Stage(**stage, counter_rotating=problem.measurement.counter_rotating),
            iterate=as_coefficients(hdf5.get(file, "resume/iterate"), problem.basis),
            history=_get_rows(file, "history", Iteration),
            evaluations=summary["evaluations"],
            seconds=summary["seconds"],
            optimizer=summary["optimizer"],
            ranks=summary["ranks"],
            states=summary.get("states"),
            layout=Layout(**summary["layout"]) if "layout" in summary else None,
            trials=_get_rows(file, "shortest", Trial),
            origin=get_job_text(file, "shortest/request") if "shortest" in file else None,
        )


def load_populations(path: Path) -> Populations | None:
    """Read the populations over time. A checkpoint has none."""
    with hdf5.opened(path, hdf5.RESULT) as file:
        if "states" not in file:
            return None
        return Populations(*(hdf5.get(file, f"states/{name}") for name in ("time", "populations", "guard_population")))
