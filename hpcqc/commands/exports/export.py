"""The pulse in the forms that instruments and other tools read."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcqc.commands.exports import quandary, sampling, writers
from hpcqc.commands.exports.makers import Maker, maker_for
from hpcqc.commands.exports.verdict import Verdict, miss_as_solved
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import atomic
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.result import Result
from hpcqc.simulation.signals.direct import Direct


def export(
    result: Result,
    form: str,
    path: Path,
    ranks: Ranks,
    rate_ghz: float | None = None,
    overwrite: bool = False,
    force: bool = False,
    sideband: str | None = None,
) -> dict[str, Any]:
    """Write the pulse in the format `form`, unless it would miss the goal as written and there is no `force`.

    Every rank calls this. It returns the files' names, the status, any free phases and, where the pulse is sampled and
    held, the figures of those samples.
    """
    with ranks.together():
        maker = maker_for(form, sideband)
    pulse_paths = _pulse_paths(result, form, maker, path)

    def check_request() -> None:
        if form == "quandary" and result.job.problem.is_flux.any():
            raise InputError(
                "--format quandary: Quandary has no flux lines, and would take a flux for a drive. Use csv."
            )
        if form == "quandary" and not isinstance(result.job.problem.signal, Direct):
            raise InputError("--format quandary: Quandary has no instrument, and would play another pulse. Use csv.")
        if maker:
            maker.require_playable(result, rate_ghz)
        if rate_ghz is not None:
            sampling.require_rate(result, rate_ghz)
        if form == "quandary" and not os.path.isdir(path):  # noqa: PTH112 (never raises)
            atomic.require_usable(path, False, "--format quandary writes a folder, so choose another path.")
        else:
            _require_free(result, pulse_paths, overwrite)
        miss = None if force else miss_as_solved(result)
        if miss:
            raise miss.refusal()

    ranks.on_root(check_request)
    verdict = _verdict(result, form, maker, rate_ghz, ranks)

    def write_files() -> list[str]:
        if verdict.miss and not force:
            raise verdict.miss.refusal()
        if form == "quandary":
            with atomic.writing(path):
                path.mkdir(exist_ok=True)
        _require_free(result, pulse_paths, overwrite)  # Once more, since the verdict may have taken minutes.
        contents = dict(zip(pulse_paths, _pulse_files(result, form, maker, verdict), strict=True))
        if form == "quandary":
            contents |= quandary.problem_files(result, verdict, path, overwrite)
        atomic.replace_files(contents)
        if verdict.miss:
            verdict.miss.warn()
        if verdict.unchecked:
            logging.getLogger(__name__).warning("%s", verdict.unchecked)
        return list(map(str, contents))

    files = ranks.on_root(write_files)
    figures: dict[str, Any] = {"format": form, "files": files, "status": "missed" if verdict.miss else "met"}
    if verdict.unchecked:
        figures["status"] = "unchecked"
    if result.phases:
        figures["phases"] = result.phases
    return figures | verdict.figures


def _pulse_paths(result: Result, form: str, maker: Maker | None, path: Path) -> list[Path]:
    """List the files that will hold the pulse. Quandary's configurations are not among them."""
    if maker:
        return maker.paths(path, result)
    if form == "quandary":
        return [path / name for name in quandary.pulse_names(result)]
    return [path]


def _require_free(result: Result, paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        atomic.require_usable(path, overwrite, "Replace it with --overwrite, or choose another path.")
        if result.path is not None and path.exists() and path.samefile(result.path):
            raise InputError(f"{path}: this is the result itself. Choose another path.")


def _verdict(result: Result, form: str, maker: Maker | None, rate_ghz: float | None, ranks: Ranks) -> Verdict:
    """Judge what the files will hold. Every rank calls this."""
    is_sampled = form not in ("coefficients", "quandary") or rate_ghz is not None
    verdict = Verdict()
    if is_sampled:
        verdict = sampling.sampled(result, rate_ghz, maker.converters(result) if maker else [], ranks)
    if result.status != "met" or form == "coefficients":  # Coefficients are the pulse itself, at any rate.
        return replace(verdict, miss=miss_as_solved(result), unchecked=None)
    return verdict


def _pulse_files(result: Result, form: str, maker: Maker | None, verdict: Verdict) -> list[bytes]:
    """Return the content of each of `_pulse_paths`."""
    if maker:
        return maker.files(result, verdict)
    if form == "quandary":
        return quandary.pulse_files(result, verdict)
    if form == "coefficients":
        return [writers.coefficients(result, verdict)]
    if form == "npz":
        return [writers.npz(result, verdict)]
    assert verdict.held is not None
    remarks = [*writers.repeat_notes(verdict), *writers.synchronization_notes(result.job)]
    remarks += writers.caveats(result, verdict)
    return [writers.csv(result.job, verdict.held, remarks)]
