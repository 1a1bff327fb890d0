"""A throwaway node on loopback, run as its user would run it. For demonstrations, benchmarks and tests."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

NODE_COMMAND = [sys.executable, "-c", "from engram_site.cli import main; main()"]
INHERITED_SETTINGS = {"ENGRAM_CACHE_DIR", "ENGRAM_MODEL_PATH"}
START_TIMEOUT_SECS = 300
WEB_ONLY = ["--role", "web"]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class LocalNode:
    """A node with its data and its log in `folder`. As a context manager, it is started and stopped."""

    def __init__(self, folder: Path, settings: Mapping[str, object] | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.data_dir = folder / "data"
        self.log_path = folder / "serve.log"
        self.port = free_port()
        self.axon = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.axon}"
        self.command = NODE_COMMAND
        self.process: subprocess.Popen[bytes] | None = None
        # None of the surrounding node's settings may leak in: they could name a real database, chain or wallet.
        own = ("ENGRAM_", "DATABASE_", "CELERY_", "DJANGO_")
        self.env = {k: v for k, v in os.environ.items() if k in INHERITED_SETTINGS or not k.startswith(own)}
        self.env.update(ENGRAM_DATA_DIR=str(self.data_dir), ENGRAM_PORT=str(self.port))
        self.env.update({name: str(value) for name, value in (settings or {}).items()})

    def __enter__(self) -> Self:
        if self.process is None or self.process.poll() is not None:
            self.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        self.stop()

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def launch(self, arguments: Sequence[str] = ()) -> Self:
        """Start `serve` without waiting for it."""
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*self.command, "serve", *arguments], env=self.env, cwd=self.folder, stdout=log, stderr=log
            )
        return self

    def wait_until_ready(self) -> Self:
        deadline = time.monotonic() + START_TIMEOUT_SECS
        while "\nReady" not in self.log:
            if self.process is None or self.process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"The node did not start:\n{self.log}")
            time.sleep(0.05)
        return self

    def start(self, arguments: Sequence[str] = ()) -> Self:
        return self.launch(arguments).wait_until_ready()

    def stop(self) -> None:
        if self.process is not None:
            self.process.terminate()
            self.process.wait()

    def hotkey(self) -> str:
        """Return the hotkey that the server printed."""
        return self.log.partition("Hotkey ")[2].partition(",")[0]

    def admin_password(self) -> str:
        """Return the password that the server printed on its first start."""
        return self.log.partition("  password  ")[2].partition("\n")[0]

    def manage(self, *arguments: object, check: bool = True, **options: Any) -> subprocess.CompletedProcess[str]:
        """Run one of the node's commands, and return its result."""
        command = [*self.command, *map(str, arguments)]
        result = subprocess.run(command, env=self.env, cwd=self.folder, capture_output=True, text=True, **options)
        if check and result.returncode != 0:
            raise RuntimeError(f"`{arguments[0]}` failed with code {result.returncode}:\n{result.stderr}")
        return result
