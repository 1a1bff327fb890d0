"""The process that imports the node's libraries once, and forks to run each program that `client.py` asks for.

It imports nothing of the project, so each program reads its own settings and sets Django up itself.
"""

import gc
import importlib.util
import json
import multiprocessing
import os
import runpy
import select
import signal
import socket
import socketserver
import sys
import threading
from contextlib import suppress
from pathlib import Path

# None of these may read, when it is imported, Django's settings or a variable that differs between nodes.
LIBRARIES = [
    "bittensor_core",
    "celery.app.base",
    "celery.apps.beat",
    "celery.apps.worker",
    "celery.bin.celery",
    "cryptography.hazmat.primitives.asymmetric.ed25519",
    "django.contrib.admin",
    "django.contrib.postgres.fields",
    "django.core.management",
    "django.db.migrations.executor",
    "django.test",
    "django_stubs_ext",
    "granian.cli",
    "httpcore",
    "httpx",
    "kombu.transport.filesystem",
    "markdown_it",
    "numpy",
    "psutil",
    "psycopg",
    "pydantic.fields",
    "pydantic.main",
    "pydantic.type_adapter",
    "requests",
    "rich.console",
    "rich.table",
]


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    max_children = 128
    request_queue_size = 128
    block_on_close = False


class Handler(socketserver.BaseRequestHandler):
    def handle(self):
        """Run one program, and tell the client its process id and then its exit code."""
        streams = socket.recv_fds(self.request, 1, 3)[1]
        asked = json.loads(self.request.makefile().readline())
        program = multiprocessing.get_context("fork").Process(target=run, args=[streams], kwargs=asked)
        program.start()
        for stream in streams:
            os.close(stream)
        threading.Thread(target=self.kill_with_client, args=[program], daemon=True).start()
        with suppress(ConnectionError):
            self.request.sendall(b"%d\n" % program.pid)
        program.join()
        with suppress(ConnectionError):
            self.request.sendall(b"%d\n" % program.exitcode)

    def kill_with_client(self, program):
        """A client cannot pass SIGKILL on, so the end of its connection stands for that."""
        with suppress(ConnectionError):
            self.request.recv(1)
        with suppress(ProcessLookupError):
            os.killpg(program.pid, signal.SIGKILL)


def run(streams, *, executable, arguments, environment, folder):
    """Become `python ARGUMENTS` as the client was started."""
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The programs that this one starts are forked too.
    sys.executable = executable
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    sys.modules.pop("sitecustomize", None)
    if importlib.util.find_spec("sitecustomize"):
        importlib.import_module("sitecustomize")
    interpret(arguments)


def interpret(arguments):
    match arguments:
        case ["-c", code, *rest]:
            sys.argv = ["-c", *rest]
            sys.path.insert(0, "")
            exec(code, {"__name__": "__main__"})
        case ["-P", "-m", module, *rest]:
            sys.argv = [module, *rest]
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        case [script, *_] if not script.startswith("-"):
            sys.argv = arguments
            sys.path.insert(0, str(Path(script).resolve().parent))
            runpy.run_path(script, run_name="__main__")
        case _:
            sys.exit(f"The tests' warm Python does not know the command line {arguments}.")


def main(address):
    """Serve until standard input ends, which it does with the test process."""
    gc.disable()
    for library in LIBRARIES:
        importlib.import_module(library)
    gc.freeze()
    gc.enable()
    with Server(address, Handler) as server:
        server.timeout = 0.2
        print("Ready", flush=True)
        while not select.select([sys.stdin], [], [], 0)[0]:
            server.handle_request()
            server.collect_children()


if __name__ == "__main__":
    main(sys.argv[1])
