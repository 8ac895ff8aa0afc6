"""A real one-node Slurm on loopback."""

import os
import socket
import subprocess

from helpers.support import ROOT, wait_until


class Cluster:
    """Its commands need SLURM_CONF to be folder/slurm.conf."""

    def __init__(self, folder):
        self.folder = folder

    def run(self, *command):
        # A process that has started MPI must pass on Python's copy of the environment, which lacks MPI's additions.
        return subprocess.run(
            command, stdout=subprocess.PIPE, text=True, check=True, env=dict(os.environ)
        ).stdout.strip()

    def control(self, action):
        subprocess.run(
            [ROOT / "tests/helpers/local-slurm", action, self.folder, str(_free_ports())],
            check=True,
            env=dict(os.environ),
        )

    def states_at_the_end(self, job):
        wait_until(lambda: not self.run("squeue", "--noheader", "--jobs", job))
        return self.run("squeue", "--noheader", "--states=all", "--jobs", job, "--format=%T").split()


def _free_ports():
    """The first of two in a row."""
    for port in range(16817, 17817, 2):
        with socket.socket() as first, socket.socket() as second:
            try:
                first.bind(("127.0.0.1", port))
                second.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
        return port
    raise RuntimeError("no ports are free")
