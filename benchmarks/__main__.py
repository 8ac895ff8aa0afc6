"""Runs the sections that are named, or all."""

import argparse
import logging
import os
import platform
import subprocess
from functools import partial, update_wrapper
from pathlib import Path

from benchmarks import (
    circuits,
    commands,
    decoherence,
    grape,
    kernels,
    newton,
    problems,
    released,
    robust,
    scaling,
    searches,
    studies,
)

SECTIONS = {
    "kernel": kernels.ladder,
    "sparse": kernels.sparse,
    "jacobian": newton.jacobian,
    "scaling": scaling.ranks,
    "ranks": scaling.two_cores,
    "memory": kernels.memory,
    "startup": commands.startup,
    "jobs": commands.jobs,
    "latest": commands.latest_release,
    "released": released.compare,
    "newton": newton.iterations,
    "large": newton.large,
    "levels": robust.levels,
    "robust": robust.gates,
    "circuit": circuits.transmon,
    "optimizers": commands.optimizers,
    "seeds": searches.seeds,
    "shortest": searches.shortest_durations,
    "hessian": studies.hessian,
    "campaign": studies.campaign,
    "lossy": decoherence.gate,
    "lindblad": decoherence.gradient,
    "samples": grape.samples,
    "grape": grape.compare,
}


def main() -> None:
    listing = "\n".join(
        f"  {name:<12}{section.__doc__}" for name, section in {**SECTIONS, "problems": problems.solve}.items()
    )
    parser = argparse.ArgumentParser("tools/bench", epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--seed", type=int, default=0, help="for `problems FOLDER`")
    parser.add_argument("--released", action="store_true", help="for `problems FOLDER`: also run the first release")
    given = parser.parse_intermixed_args()
    chosen, sections = given.sections or list(SECTIONS), dict(SECTIONS)
    if "problems" in chosen:
        place = chosen.index("problems") + 1
        folder = Path(os.environ.get("BENCH_CALLED_FROM", ""), chosen.pop(place)) if place < len(chosen) else None
        if folder is None or not any(folder.glob("*.toml")):
            parser.error("`problems` needs a folder that holds jobs")
        sections["problems"] = update_wrapper(
            partial(problems.solve, folder, given.seed, given.released), problems.solve
        )
    if unknown := set(chosen) - set(sections):
        parser.error(f"there is no section {unknown.pop()}; see --help")
    logging.getLogger("hpcqc").setLevel(logging.ERROR)
    described = subprocess.run(["lscpu"], capture_output=True, text=True, check=True).stdout.splitlines()
    model = [line.partition(":")[2].strip() for line in described if line.startswith("Model name")]
    print(*model, platform.machine(), f"Python {platform.python_version()}", sep=", ")
    for name in chosen:
        print(f"\n## {name}: {sections[name].__doc__}\n", flush=True)
        sections[name]()


main()
