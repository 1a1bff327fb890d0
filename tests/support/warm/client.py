"""The process that stands for a program which `server.py` runs: it lends its streams, and passes signals on."""

import json
import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path


def main(address, executable, *arguments):
    asked = {
        "executable": executable,
        "arguments": arguments,
        "environment": dict(os.environ),
        "folder": str(Path.cwd()),
    }
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], [0, 1, 2])
        server.sendall(json.dumps(asked).encode() + b"\n")
        replies = server.makefile()
        program = int(replies.readline())

        def pass_on(number, frame):
            with suppress(ProcessLookupError):
                os.kill(program, number)

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, pass_on)
        code = int(replies.readline())
    # A program that a signal ended is reported as a shell does it.
    sys.exit(code if code >= 0 else 128 - code)


if __name__ == "__main__":
    main(*sys.argv[1:])
