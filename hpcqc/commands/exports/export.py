"""The pulse in the forms that instruments and other tools read."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcqc.commands.exports import quandary, sampling, writers
from hpcqc.commands.exports.makers import Maker, maker_for
from hpcqc.commands.exports.quandary_folder import QuandaryFolder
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
    """Write the files, unless what they would hold misses the goal and there is no `force`.

    Returns their names, the status, any free phases and, where the pulse is sampled and held, its figures as such.
    """
    with ranks.together():
        maker = maker_for(form, sideband)
    targets = _targets(result, form, maker, path)

    def check() -> None:
        if form == "quandary" and not isinstance(result.job.problem.signal, Direct):
            raise InputError("--format quandary: Quandary has no instrument, and would play another pulse. Use csv.")
        if maker:
            maker.require(result, rate_ghz)
        if rate_ghz is not None:
            sampling.require_rate(result, rate_ghz)
        if form == "quandary" and not os.path.isdir(path):  # noqa: PTH112 (never raises)
            atomic.require_usable(path, False, "--format quandary writes a folder, so choose another path.")
        else:
            _require_free(result, targets, overwrite)
        if not force and (miss := miss_as_solved(result)):
            raise miss.refusal()

    ranks.on_root(check)
    verdict = _verdict(result, form, maker, rate_ghz, ranks)

    def write() -> list[str]:
        if verdict.miss and not force:
            raise verdict.miss.refusal()
        if form == "quandary":
            with atomic.writing(path):
                path.mkdir(exist_ok=True)
        _require_free(result, targets, overwrite)  # The verdict may have taken minutes.
        contents = dict(zip(targets, _contents(result, form, maker, verdict), strict=True))
        if form == "quandary":
            contents |= quandary.problem_files(result, verdict, QuandaryFolder(path, overwrite))
        atomic.replace_files(contents)
        if verdict.miss:
            verdict.miss.warn()
        return list(map(str, contents))

    files = ranks.on_root(write)
    figures: dict[str, Any] = {"format": form, "files": files, "status": "missed" if verdict.miss else "met"}
    if result.phases:
        figures["phases"] = result.phases
    return figures | verdict.figures


def _targets(result: Result, form: str, maker: Maker | None, path: Path) -> list[Path]:
    """Where the pulse goes. Quandary's configurations find their own places."""
    if maker:
        return maker.paths(path, result)
    if form == "quandary":
        return [path / name for name in quandary.pulse_names(result)]
    return [path]


def _require_free(result: Result, targets: list[Path], overwrite: bool) -> None:
    for target in targets:
        atomic.require_usable(target, overwrite, "Replace it with --overwrite, or choose another path.")
        if result.path is not None and target.exists() and target.samefile(result.path):
            raise InputError(f"{target}: this is the result itself. Choose another path.")


def _verdict(result: Result, form: str, maker: Maker | None, rate_ghz: float | None, ranks: Ranks) -> Verdict:
    verdict = Verdict()
    if form not in ("coefficients", "quandary") or rate_ghz:
        verdict = sampling.sampled(result, rate_ghz, maker.bits if maker else None, ranks)
    if result.status != "met" or form == "coefficients":  # Coefficients are the pulse itself, at any rate.
        return replace(verdict, miss=miss_as_solved(result))
    return verdict


def _contents(result: Result, form: str, maker: Maker | None, verdict: Verdict) -> list[bytes]:
    if maker:
        return maker.files(result, verdict)
    if form == "quandary":
        return quandary.pulse_files(result, verdict)
    if form == "coefficients":
        return [writers.coefficients(result, verdict)]
    assert verdict.held is not None
    if form == "npz":
        return [writers.npz(result, verdict)]
    return [writers.csv(result, verdict.held, [*writers.synchronization(result), *writers.caveats(result, verdict)])]
