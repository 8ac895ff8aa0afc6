"""Runs the sections that are named, or all."""

import argparse
import logging
import os
import platform
import subprocess
from collections.abc import Callable
from pathlib import Path

from benchmarks import released
from benchmarks.commands import whole as commands
from benchmarks.kernels import chips
from benchmarks.kernels import sweeps as kernels
from benchmarks.search import circuits, defaults, flux, grape, newton, problems, robust, searches
from benchmarks.simulation import cores, decoherence, scaling
from benchmarks.studies import calibration
from benchmarks.studies import parallel as studies

SECTIONS: dict[str, Callable[..., None]] = {
    "kernel": kernels.ladder,
    "sparse": kernels.sparse,
    "split": chips.kernel,
    "column": chips.one_column,
    "chips": chips.searches,
    "jacobian": newton.jacobian,
    "ranks": scaling.two_cores,
    "cores": cores.searches,
    "core-studies": cores.studies,
    "path": scaling.searches,
    "gradients": scaling.gradients,
    "rows": scaling.memory,
    "model": scaling.model,
    "memory": kernels.memory,
    "startup": commands.startup,
    "jobs": commands.jobs,
    "latest": commands.latest_release,
    "newton": newton.iterations,
    "large": newton.large,
    "datasheets": defaults.datasheets,
    "defaults": defaults.cost,
    "levels": robust.levels,
    "robust": robust.gates,
    "circuit": circuits.transmon,
    "flux": flux.gates,
    "couplers": flux.couplers,
    "calibrate": calibration.loop,
    "calibrate-flux": calibration.flux_loop,
    "error-bars": calibration.errors,
    "optimizers": commands.optimizers,
    "seeds": searches.seeds,
    "shortest": searches.shortest_durations,
    "hessian": studies.hessian,
    "campaign": studies.campaign,
    "lossy": decoherence.gate,
    "lindblad": decoherence.gradient,
    "open": decoherence.searches,
    "samples": grape.samples,
    "grape": grape.compare,
    "problems": problems.solve,
}
SCALING = ["ranks", "cores", "core-studies", "path", "gradients", "rows", "model"]


def main() -> None:
    parser = _parser()
    given = parser.parse_intermixed_args()
    chosen = []
    jobs = []
    for word in given.words:
        if word == "scaling":
            chosen += SCALING
        elif word in SECTIONS:
            chosen.append(word)
        elif paths := _jobs_at(word):
            jobs += paths
        else:
            parser.error(f"{word} is no section, no job and no folder of jobs; see --help")
    if "problems" in chosen and not jobs:
        parser.error("`problems` needs jobs, or a folder that holds some")
    if not chosen:
        chosen = [name for name in SECTIONS if name != "problems"]

    arguments = {
        "problems": (jobs, given.seed, given.against),
        "chips": (jobs, given.seed),
        "flux": (jobs,),
        "couplers": (jobs, given.seed),
        "datasheets": (given.seed,),
        "ranks": (jobs, given.rounds),
        "cores": (jobs, given.rounds),
        "core-studies": (given.rounds,),
        "path": (jobs,),
        "gradients": (jobs,),
        "model": (jobs,),
    }
    logging.getLogger("hpcqc").setLevel(logging.ERROR)
    print(_machine())
    for name in chosen:
        print(f"\n## {name}: {SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](*arguments.get(name, ()))


def _parser() -> argparse.ArgumentParser:
    descriptions = {name: section.__doc__ for name, section in SECTIONS.items()} | {"scaling": ", ".join(SCALING)}
    listing = "\n".join(f"  {name:<14}{description}" for name, description in descriptions.items())
    parser = argparse.ArgumentParser("tools/bench", epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="SECTION|JOBS", help="JOBS are files or folders")
    parser.add_argument("--seed", type=int, default=0, help="for `problems`, `chips`, `couplers` and `datasheets`")
    parser.add_argument("--against", choices=released.RELEASES, help="for `problems`: also run this release")
    parser.add_argument("--rounds", type=int, default=5, help="for `ranks`, `cores` and `core-studies`")
    return parser


def _jobs_at(word: str) -> list[Path]:
    """List the job file or the folder's jobs that a word names, from where tools/bench was called."""
    path = Path(os.environ.get("BENCH_CALLED_FROM", ""), word)
    return [path] if path.is_file() else sorted(path.glob("*.toml"))


def _machine() -> str:
    lscpu = subprocess.run(["lscpu"], capture_output=True, text=True, check=True).stdout
    models = [line.partition(":")[2].strip() for line in lscpu.splitlines() if line.startswith("Model name")]
    return ", ".join([*models, platform.machine(), f"Python {platform.python_version()}"])


main()
