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
from benchmarks.search import circuits, defaults, grape, newton, problems, robust, searches
from benchmarks.simulation import cores, decoherence, scaling
from benchmarks.studies import calibration
from benchmarks.studies import parallel as studies

SECTIONS = {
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
    "calibrate": calibration.loop,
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
}
SCALING = ["ranks", "cores", "core-studies", "path", "gradients", "rows", "model"]


def main() -> None:
    listing = "\n".join(
        f"  {name:<14}{section.__doc__}" for name, section in {**SECTIONS, "problems": problems.solve}.items()
    )
    listing += f"\n  {'scaling':<14}{', '.join(SCALING)}"
    parser = argparse.ArgumentParser("tools/bench", epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="SECTION|JOBS", help="JOBS are files or folders")
    parser.add_argument("--seed", type=int, default=0, help="for `problems`, `chips` and `datasheets`")
    parser.add_argument("--against", choices=released.RELEASES, help="for `problems`: also run this release")
    parser.add_argument("--rounds", type=int, default=5, help="for `ranks`, `cores` and `core-studies`")
    given = parser.parse_intermixed_args()
    given.words = [name for word in given.words for name in (SCALING if word == "scaling" else [word])]
    sections: dict[str, Callable[..., None]] = {**SECTIONS, "problems": problems.solve}
    chosen = [word for word in given.words if word in sections] or list(SECTIONS)
    paths = []
    for word in (word for word in given.words if word not in sections):
        place = Path(os.environ.get("BENCH_CALLED_FROM", ""), word)
        if not (found := [place] if place.is_file() else sorted(place.glob("*.toml"))):
            parser.error(f"{word} is no section, no job and no folder of jobs; see --help")
        paths += found
    if "problems" in chosen and not paths:
        parser.error("`problems` needs jobs, or a folder that holds some")
    arguments = {
        "problems": (paths, given.seed, given.against),
        "chips": (paths, given.seed),
        "datasheets": (given.seed,),
    }
    arguments |= dict.fromkeys(("ranks", "cores"), (paths, given.term_groups)) | {"core-studies": (given.term_groups,)}
    arguments |= dict.fromkeys(("path", "gradients", "model"), (paths,))
    logging.getLogger("hpcqc").setLevel(logging.ERROR)
    described = subprocess.run(["lscpu"], capture_output=True, text=True, check=True).stdout.splitlines()
    model = [line.partition(":")[2].strip() for line in described if line.startswith("Model name")]
    print(*model, platform.machine(), f"Python {platform.python_version()}", sep=", ")
    for name in chosen:
        print(f"\n## {name}: {sections[name].__doc__}\n", flush=True)
        sections[name](*arguments.get(name, ()))


main()
