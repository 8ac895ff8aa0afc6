"""Imports hpcqc, and forks a process for each client until its own input closes."""

import atexit
import ctypes
import gc
import importlib
import marshal
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
import types
from contextlib import suppress


class WouldStartMpi(BaseException):
    """MPI does not survive a fork, so a module that needs one of these is left to the forked process."""

    @classmethod
    def find_spec(cls, name, *_):
        if name in ("petsc4py", "cyipopt", "mpi4py.MPI"):
            raise cls


def import_everything():
    gc.disable()
    sys.meta_path.insert(0, WouldStartMpi)
    import hpcqc
    from hpcqc.simulation.resources import warm_up

    for module in pkgutil.walk_packages(hpcqc.__path__, "hpcqc."):
        if module.name != "hpcqc.__main__":
            with suppress(WouldStartMpi, ModuleNotFoundError):
                importlib.import_module(module.name)
    for name in ("scipy.optimize", "matplotlib.figure", "matplotlib.backends.backend_agg"):
        importlib.import_module(name)
    for kind in filter(warm_up._is_cached, ("one qudit", "sparse systems")):
        warm_up._COMPILERS[kind][0]()  # loads the kernels
    sys.meta_path.remove(WouldStartMpi)
    assert len(os.listdir("/proc/self/task")) == 1, "an import started a thread, which a fork loses"  # noqa: PTH208
    gc.freeze()
    gc.enable()


def keep_modules():
    """Tearing them down would copy all their pages. The rest of the exit, with MPI's part, is as usual."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(dict(sys.modules)))
    gc.freeze()
    sys.modules.clear()


def serve(listener):
    """Returns only in a forked process, with its request."""
    running = {}  # By the descriptor that tells of its end: a process's id, and its client.
    while True:
        clients = {client: process for process, client in running.values() if client.fileno() >= 0}
        ready = select.select([sys.stdin, listener, *running, *clients], [], [])[0]
        for client in clients.keys() if sys.stdin in ready else clients.keys() & ready:  # It was killed.
            os.kill(clients[client], signal.SIGKILL)
            client.close()
        if sys.stdin in ready:
            os._exit(0)
        for ended in running.keys() & ready:
            process, client = running.pop(ended)
            os.close(ended)
            with client, suppress(OSError):
                client.sendall(b"%8d" % os.waitstatus_to_exitcode(os.waitpid(process, 0)[1]))
        if listener in ready:
            client, streams = listener.accept()[0], []
            with suppress(OSError, ValueError, EOFError):  # A launcher may kill a client at any moment.
                length, streams, _, _ = socket.recv_fds(client, 8, 3)
                request = marshal.loads(client.recv(int(length), socket.MSG_WAITALL))
                if not (process := os.fork()):
                    for one in (listener, client, *clients):
                        one.close()
                    for ended in running:
                        os.close(ended)
                    return streams, *request
                running[os.pidfd_open(process)] = process, client
                client.sendall(b"%8d" % process)
            for stream in streams:
                os.close(stream)


def become(streams, arguments, environment, folder):
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdout = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", buffering=1, closefd=False, errors="backslashreplace")  # noqa: SIM115
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    option, program, *rest = arguments
    sys.argv[:] = option, *rest
    sys.path.insert(0, "")
    if option == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        main = sys.modules["__main__"] = types.ModuleType("__main__")
        exec(compile(program, "<string>", "exec"), vars(main))


atexit.register(keep_modules)
import_everything()
become(*serve(socket.socket(fileno=int(sys.argv[1]))))
