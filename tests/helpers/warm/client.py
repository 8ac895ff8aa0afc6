"""usage: client.py SERVER SERVER-OF-ODD-RANKS PYTHON'S ARGUMENTS...

It imports only what is built in, to start in a hundredth of a second.
"""

import _signal
import _socket
import marshal
import os
import sys

PASSED_ON = (_signal.SIGINT, _signal.SIGTERM, _signal.SIGUSR1, _signal.SIGUSR2)


def answer():
    return int(server.recv(8, _socket.MSG_WAITALL))


_signal.pthread_sigmask(_signal.SIG_BLOCK, PASSED_ON)
server = _socket.socket(_socket.AF_UNIX)
server.connect(sys.argv[1 + int(os.environ.get("OMPI_COMM_WORLD_RANK", 0)) % 2])
request = marshal.dumps((sys.argv[3:], dict(os.environ), os.getcwd()))  # noqa: PTH109
streams = b"".join(number.to_bytes(4, sys.byteorder) for number in range(3))
server.sendmsg([b"%8d" % len(request)], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, streams)])
server.sendall(request)
process = answer()


def pass_on(number, frame):
    try:  # noqa: SIM105
        os.kill(process, number)
    except ProcessLookupError:
        pass


for number in PASSED_ON:
    _signal.signal(number, pass_on)
_signal.pthread_sigmask(_signal.SIG_UNBLOCK, PASSED_ON)
status = answer()
if status < 0:
    if -status in PASSED_ON:
        _signal.signal(-status, _signal.SIG_DFL)
    os.kill(os.getpid(), -status)
os._exit(status)
