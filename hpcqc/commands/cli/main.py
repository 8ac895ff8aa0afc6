"""The entry point: one message and one exit code, however many ranks there are."""

import atexit
import gc
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable
from types import FunctionType
from typing import NoReturn

from hpcqc.commands.cli.report import Exit, tell
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.launcher import launched_rank, launched_size
from hpcqc.runtime.mpi.stopping import Interrupted, catch_signals, end_on_interrupt

_STOPPABLE = ("optimize", "hessian", "campaign", "shortest", "calibrate")
_GATHERING_SECONDS = 5.0  # for which a rank that has failed waits for the others to fail too


class _LabelledFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = getattr(record, "label", "warning")
        return f"{label}: {record.getMessage()}."


def main() -> NoReturn:
    """Run the command that `sys.argv` names, and exit with its code."""
    # This comes before click is imported, since USR1 would end a rank that is still starting.
    if len(sys.argv) > 1 and sys.argv[1] in _STOPPABLE:
        catch_signals()
    else:
        end_on_interrupt()
    _configure_process()

    only_prints = any(word in ("-h", "--help", "--version") for word in sys.argv)
    if only_prints and launched_rank() != 0:
        sys.exit(Exit.DONE)
    status = _with_room_for_frames(_run_command)()
    sys.stdout.flush()
    sys.exit(status)


def _configure_process() -> None:
    # Imports make many lasting objects, and searching them for garbage slows both the start and the exit.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # Looking for them reads every package's metadata.

    _, processes = launched_size()
    if processes > 1:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    handler = logging.StreamHandler()
    handler.setFormatter(_LabelledFormatter())
    logging.getLogger("hpcqc").addHandler(handler)


def _with_room_for_frames(function: Callable[[], int]) -> Callable[[], int]:
    """Return the function with a frame so large that CPython puts it, and all that it calls, in one block of memory.

    CPython keeps frames in blocks of 16 kB, and frees a block as soon as it is empty. A loop at the edge of one maps
    and unmaps memory for every call, which cost the imports of a small command up to a tenth of its time.
    """
    return FunctionType(function.__code__.replace(co_stacksize=2**15), function.__globals__)


def _run_command() -> int:
    import click

    from hpcqc.commands.cli.commands import commands

    try:
        return commands.main(prog_name="hpcqc", standalone_mode=False) or Exit.DONE
    except InputError as error:
        _fail(f"error: {error}", Exit.BAD_INPUT)
    except click.ClickException as error:
        message = error.format_message()
        if not message.startswith("Usage"):  # Without any argument, click's message is the whole help.
            one_line = " ".join(message.split()).rstrip(".")
            message = f"error: {one_line}. See --help."
        _fail(message, Exit.BAD_INPUT)
    except Interrupted:
        _exit_while_compiling()
    except Exception:
        _fail(traceback.format_exc().rstrip(), Exit.FAULT)


def _exit_while_compiling() -> NoReturn:
    """Leave without Python's own shutdown, which would wait for the compiler's thread."""
    from hpcqc.runtime.mpi.library import finalize

    if launched_rank() == 0:
        tell("stopped while compiling. Run the same command again.")
    finalize()
    os._exit(Exit.STOPPED)


def _fail(message: str, status: Exit) -> NoReturn:
    """Print the message once, and exit.

    If every rank has failed, the root prints it and all leave in order. Otherwise this rank prints it and aborts them.
    """
    from hpcqc.runtime.mpi.library import abort
    from hpcqc.runtime.mpi.ranks import Ranks

    try:
        ranks = Ranks()
    except InputError:  # The launcher does not match the MPI library, so each process is alone.
        if launched_rank() == 0:
            tell(message)
        else:  # A launcher ends all processes when one fails, and the first may have yet to print.
            time.sleep(2 * _GATHERING_SECONDS)
        sys.exit(status)

    have_all_failed = ranks.wait_idly(_GATHERING_SECONDS)
    if not have_all_failed:
        tell(message)
        abort(status)
    elif ranks.is_root:
        tell(message)
    sys.exit(status)
