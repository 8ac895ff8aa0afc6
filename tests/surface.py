"""What a program can rely on, read off the installed hpcqc. Run under a release, it prints that release's pin."""

import contextlib
import inspect
import io
import json
import sys
from pathlib import Path

import hpcqc
from hpcqc.cli.main import main
from hpcqc.job.validation import KEYS

JOB = """
system = { essential = 2, frequency_ghz = 4.8, self_kerr_ghz = 0.22, rotating_wave = true }
target = { gate = "x", duration_ns = 40, max_infidelity = 0.05 }
pulse = { max_amplitude_mhz = 20 }
optimizer = { max_iterations = 15 }
"""
COMMANDS = [
    "optimize job.toml",
    "evaluate job.h5 --check-gradient",
    "check job.toml",
    "show job.h5",
    "hessian job.h5",
    "shortest job.toml",
    "campaign campaign.toml -o out",
    "export job.h5 --format csv -o pulse.csv",
    "optimize job.toml -o stopped.h5 --walltime 0:0:0",
    "assess job.h5",
    "doctor",
    "submit --dry-run -- check job.toml",
]


def printed(*arguments):
    sys.argv = ["hpcqc", *arguments]
    stream = io.TextIOWrapper(io.BytesIO(), write_through=True)
    with contextlib.redirect_stdout(stream), contextlib.suppress(SystemExit):
        main()
    return stream.buffer.getvalue().decode()


def arguments(name, function):
    """A positional argument is pinned with its place, and any default with its value."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        yield f"argument {name} {where} {parameter.name}"
        if parameter.default is not parameter.empty:
            yield f"default {name} {parameter.name} {parameter.default!r}"
        else:
            yield f"required {name} {parameter.name}"


def python_names():
    job = hpcqc.Job.load("job.toml")
    result = hpcqc.optimize(job)
    for name in hpcqc.__all__:
        yield f"name {name}"
        if name not in ("Job", "Result"):  # Users get these from others, and never construct them.
            yield from arguments(name, getattr(hpcqc, name))
    for instance in (job, job.problem, hpcqc.Objective(job), result, hpcqc.hessian(result)):
        for attribute in (name for name in dir(instance) if not name.startswith("_")):
            name, value = (
                f"{type(instance).__name__.removeprefix('Released')}.{attribute}",
                getattr(instance, attribute),
            )
            yield f"name {name}"
            if inspect.ismethod(value):
                yield from arguments(name, value)
    yield from (f"history {name}" for name in result.history)


def flags():
    for line in printed("--help").partition("Commands:\n")[2].splitlines():
        command = line.split()[0]
        yield f"command {command}"
        for option in printed(command, "--help").partition("Options:\n")[2].splitlines():
            if option.startswith("  -"):
                names = option.strip().split("  ")[0].replace(",", "").split()
                yield from (f"flag {command} {name}" for name in names if name.startswith("-"))


def json_keys(prefix, value):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield f"{prefix} {key}"
            yield from json_keys(f"{prefix} {key}", inner)


def surface():
    Path("job.toml").write_text(JOB)
    Path("campaign.toml").write_text('job = "job.toml"')
    yield from python_names()
    yield from (f"key {table}.{key}" for table, keys in KEYS.items() for key in keys)
    yield from (commands := list(flags()))
    for command, *rest in map(str.split, COMMANDS):
        if f"command {command}" in commands:
            name = command + " stopped" * ("--walltime" in rest)
            yield from json_keys(f"json {name}", json.loads(printed(command, "--json", *rest)))


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
