"""The command line in a process that is forked from a warm one. Imports are most of a small command's time."""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["hpcqc.cli.commands", "hpcqc.search.run", "scipy.optimize", "matplotlib.figure"])


def run(arguments, timeout):
    """The exit code, which is negative after a hang, and what was written to stdout and stderr."""
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "stdout"), Path(folder, "stderr")
        process = _CONTEXT.Process(target=_main, args=(list(map(str, arguments)), dict(os.environ), streams))
        process.start()
        process.join(timeout)
        process.kill()
        process.join()
        return process.exitcode, *(stream.read_text() for stream in streams)


def _main(arguments, environment, streams):
    from hpcqc.cli.main import main

    for number, stream in enumerate(streams, 1):
        os.dup2(os.open(stream, os.O_WRONLY | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[:] = "hpcqc", *arguments
    main()
