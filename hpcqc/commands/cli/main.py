"""The entry point: one message and one exit code, however many ranks there are."""

import atexit
import gc
import logging
import os
import sys
import time
import traceback
from typing import NoReturn

from hpcqc.commands.cli.exits import Exit
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.launcher import launched_rank, launched_size
from hpcqc.runtime.mpi.stopping import Interrupted, catch_signals, end_on_interrupt

_STOPPABLE = ("optimize", "hessian", "campaign", "shortest", "calibrate")
_GATHERING_SECONDS = 5.0


class _Labelled(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{getattr(record, 'label', 'warning')}: {record.getMessage()}."


def main() -> NoReturn:
    if sys.argv[1:2] and sys.argv[1] in _STOPPABLE:
        catch_signals()  # First of all, since USR1 would end a rank that is still starting.
    else:
        end_on_interrupt()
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
    status = _run()
    sys.stdout.flush()
    sys.exit(status)


def _run() -> int:
    import click

    from hpcqc.commands.cli.commands import commands

    try:
        return commands.main(prog_name="hpcqc", standalone_mode=False) or Exit.DONE
    except InputError as error:
        _fail(f"error: {error}", Exit.BAD_INPUT)
    except click.ClickException as error:
        message = error.format_message()
        is_help = message.startswith("Usage")
        _fail(message if is_help else f"error: {' '.join(message.split()).rstrip('.')}. See --help.", Exit.BAD_INPUT)
    except Interrupted:
        _abandon()
    except Exception:
        _fail(traceback.format_exc().rstrip(), Exit.FAULT)


def _abandon() -> NoReturn:
    """Leave without Python's own shutdown, which would wait for the compiler's thread."""
    from hpcqc.runtime.mpi.library import finalize

    if not launched_rank():
        print("stopped while compiling. Run the same command again.", file=sys.stderr, flush=True)
    finalize()
    os._exit(Exit.STOPPED)


def _fail(message: str, status: Exit) -> NoReturn:
    """If every rank gets here, the first speaks and all leave in order. If not, this one speaks and ends them."""
    from hpcqc.runtime.mpi.library import abort
    from hpcqc.runtime.mpi.ranks import Ranks

    try:
        ranks = Ranks()
    except InputError:  # The launcher does not match, so each process is alone.
        if launched_rank():  # A launcher ends all processes when one fails, and the first may have yet to speak.
            time.sleep(2 * _GATHERING_SECONDS)
        else:
            print(message, file=sys.stderr)
        sys.exit(status)
    is_unanimous = ranks.wait_idly(_GATHERING_SECONDS)
    if ranks.is_root or not is_unanimous:
        print(message, file=sys.stderr, flush=True)
    if not is_unanimous:
        abort(status)
    sys.exit(status)
