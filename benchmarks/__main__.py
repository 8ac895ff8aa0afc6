"""Runs the sections that are named, or all."""

import argparse
import logging
import platform
import subprocess

from benchmarks import commands, decoherence, grape, kernels, newton, released, robust, scaling, searches, studies

SECTIONS = {
    "kernel": kernels.ladder,
    "sparse": kernels.sparse,
    "jacobian": newton.jacobian,
    "scaling": scaling.ranks,
    "ranks": scaling.two_cores,
    "memory": kernels.memory,
    "startup": commands.startup,
    "jobs": commands.jobs,
    "released": released.compare,
    "newton": newton.iterations,
    "large": newton.large,
    "levels": robust.levels,
    "robust": robust.gates,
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
    listing = "\n".join(f"  {name:<12}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser("tools/bench", epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}; see --help")
    logging.getLogger("hpcqc").setLevel(logging.ERROR)
    described = subprocess.run(["lscpu"], capture_output=True, text=True, check=True).stdout.splitlines()
    model = [line.partition(":")[2].strip() for line in described if line.startswith("Model name")]
    print(*model, platform.machine(), f"Python {platform.python_version()}", sep=", ")
    for name in chosen:
        print(f"\n## {name}: {SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name]()


main()
