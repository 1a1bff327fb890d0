"""A Python that has already imported the node's libraries, which is over half of the work of a start.

The tests start some 300 processes of the node. One that is started this way is a fork of `server.py`, and its parent
holds `client.py` in its place. Streams, signals and the exit code pass through, but the process tree differs.
"""

import atexit
import os
import shlex
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent


@cache
def warm_python():
    """Return the path of a program that runs `-c CODE`, `-P -m MODULE` or a script as `python` does."""
    folder = Path(tempfile.mkdtemp(dir=os.environ["TEST_RUN_DIR"]))
    address, python = folder / "socket", folder / "python"
    # Without a settings module, a library that reads settings when it is imported fails at once.
    environment = {k: v for k, v in os.environ.items() if k not in ("DJANGO_SETTINGS_MODULE", "PYTHONPATH")}
    server = subprocess.Popen(
        [sys.executable, "-P", HERE / "server.py", address],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # Ctrl-C must leave it running, so that the tests can still stop their nodes.
        start_new_session=True,
    )
    atexit.register(server.communicate)
    assert server.stdout.readline() == b"Ready\n"
    client = shlex.join(map(str, [sys.executable, "-I", "-S", HERE / "client.py", address, python]))
    python.write_text(f'#!/bin/sh\nexec {client} "$@"\n')
    python.chmod(0o755)
    return str(python)
