"""A Python whose imports are done, since they are most of a small command's time.

A test, or mpirun, starts client.py. That has server.py fork a process with its arguments, environment, folder and
streams, passes on signals, and ends as that process does. MPI starts after the fork.
"""

import atexit
import functools
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

_HERE = Path(__file__).parent
# What the interpreter, the loader or a library reads at its start.
_READ_EARLY = ("PYTHON", "LD_", "NUMBA", "MPI4PY", "MPL", "XDG_", "HOME", "TMPDIR", "OMP_", "OPENBLAS")


def _read_early(environment):
    return {name: value for name, value in environment.items() if name.startswith(_READ_EARLY)}


@functools.cache
def usual_environment():
    """As it is at the first call, which comes before any test."""
    return dict(os.environ)


def suits(arguments, environment):
    return arguments[0] in ("-c", "-m") and _read_early(environment) == _read_early(usual_environment())


def python(ranks, **variables):
    """Odd ranks have a server of their own, so that they hash strings differently, as real ones do."""
    servers = (_server(number, **variables) for number in (0, min(ranks - 1, 1)))
    return [sys.executable, "-IS", _HERE / "client.py", *servers]


@functools.cache
def _server(number, **variables):
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    name = f"{folder}/{number}"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(name)
        listener.listen(128)
        command = [sys.executable, "-P", _HERE / "server.py", str(listener.fileno())]
        server = subprocess.Popen(
            command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=usual_environment() | variables
        )
    atexit.register(server.communicate)
    return name
