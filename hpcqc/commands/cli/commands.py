"""The group of all commands."""

import click

from hpcqc.commands.cli import check, inspect, solve, submit
from hpcqc.runtime.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="hpcqc")
def commands() -> None:
    """Find the microwave pulse for a gate on superconducting qudits. Runs alone, or under mpirun or srun.

    \b
    To begin:  hpcqc example swap6 > swap6.toml
               hpcqc optimize swap6.toml
    Exit codes: 0 done, 1 fault, 2 bad input, 3 goal missed, 75 stopped and saved.
    """


for _module in (solve, check, inspect, submit):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            commands.add_command(_command)
