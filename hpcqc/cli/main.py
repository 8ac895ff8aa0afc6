"""The entry point: one message and one exit code, however many ranks there are."""

import atexit
import gc
import logging
import os
import sys
import time
import traceback
from typing import NoReturn

import click

from hpcqc.cli import inspect, solve, submit
from hpcqc.cli.common import Exit
from hpcqc.errors import InputError
from hpcqc.launcher import launched_rank, launched_size
from hpcqc.stopping import catch_signals
from hpcqc.version import __version__

_STOPPABLE = ("optimize", "hessian", "campaign", "shortest")
_GATHERING_SECONDS = 5.0


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="hpcqc")
def commands() -> None:
    """Find the microwave pulse for a gate on superconducting qudits. Runs alone, or under mpirun or srun.

    \b
    To begin:  hpcqc example swap6 > swap6.toml
               hpcqc optimize swap6.toml
    Exit codes: 0 done, 1 fault, 2 bad input, 3 goal missed, 75 stopped and saved.
    """


for _module in (solve, inspect, submit):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            commands.add_command(_command)


class _Labelled(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{getattr(record, 'label', 'warning')}: {record.getMessage()}."


def main() -> NoReturn:
    if sys.argv[1:2] and sys.argv[1] in _STOPPABLE:
        catch_signals()  # First of all, since USR1 would end a rank that is still starting.
    # Imports make many lasting objects, and searching them for garbage slows both the start and the exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if launched_size()[1] > 1 else ():
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    handler = logging.StreamHandler()
    handler.setFormatter(_Labelled())
    logging.getLogger("hpcqc").addHandler(handler)
    if launched_rank() and {"-h", "--help", "--version"} & set(sys.argv):
        sys.exit(Exit.DONE)
    try:
        status = commands.main(prog_name="hpcqc", standalone_mode=False) or Exit.DONE
    except InputError as error:
        _fail(f"error: {error}", Exit.BAD_INPUT)
    except click.ClickException as error:
        message = error.format_message()
        is_help = message.startswith("Usage")
        _fail(message if is_help else f"error: {' '.join(message.split()).rstrip('.')}. See --help.", Exit.BAD_INPUT)
    except click.Abort:
        _fail("interrupted", Exit.FAULT)
    except Exception:
        _fail(traceback.format_exc().rstrip(), Exit.FAULT)
    sys.stdout.flush()
    sys.exit(status)


def _fail(message: str, status: Exit) -> NoReturn:
    """If every rank gets here, the first speaks and all leave in order. If not, this one speaks and ends them."""
    from hpcqc.parallel import Ranks, abort

    try:
        ranks = Ranks()
    except InputError:  # The launcher does not match, so each process is alone.
        if launched_rank():
            time.sleep(1)  # The launcher ends all processes when one ends, and the first has yet to speak.
        else:
            print(message, file=sys.stderr)
        sys.exit(status)
    is_unanimous = ranks.wait_idly(_GATHERING_SECONDS)
    if ranks.is_root or not is_unanimous:
        print(message, file=sys.stderr, flush=True)
    if not is_unanimous:
        abort(status)
    sys.exit(status)
