"""Which keys of a stored job were defaults. Releases before 0.2 saved them like those that the user gave."""

from contextlib import suppress

from hpcqc.errors import InputError
from hpcqc.job.job import Job


def likely_defaults(job: Job, basis_keys: list[str] | None) -> list[str]:
    """Those that come out the same when they are left out. Format 2 lists the keys of the basis; format 1 has None.

    A goal of 1e-4 is not among them: a user who gave it must never get a looser one.
    """
    system, found = job.settings.system, ["start.kind", *(basis_keys or ())]
    groups = [["system.rotation_ghz"], ["objective.guard_weights"]]
    if job.settings.target.settle:
        groups.append(["target.max_infidelity", "target.settle"])
    if system.self_kerr_ghz == [0] and system.guard == [0]:
        groups.append(["system.self_kerr_ghz", "system.guard"])
    if basis_keys is None:
        groups.append(["pulse.carriers_ghz"])
        opened = job.updated({"pulse.splines": None, "start.kind": "auto"})
        found += ["pulse.splines"] * (opened.bases.former_splines == job.settings.pulse.splines)
    for keys in groups:
        with suppress(InputError):
            found += keys * (not any(job.updated(dict.fromkeys(keys)).differences(job)))
    return found
