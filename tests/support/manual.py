"""Follows a page of the manual as a reader would: in a clone, with a home folder, and with a second terminal."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import httpx2
from django.conf import settings
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from engram_site.processes.local_node import LocalNode, free_port
from engram_site.processes.supervisor import TUNING
from tests.support.migrated import copy_migrated_database
from tests.support.waiting import wait_for
from tests.support.warm import warm_python

ROOT = Path(__file__).parents[2]
# A block, and the output that the page promises after it.
STEP = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
REFUSAL = re.compile(r'"(error|detail)": ?["{]')
DONE = "the block has ended"
# All else is left out: a variable such as CODEX_HOME would lead `engram connect` to this machine's own settings.
INHERITED = re.compile(r"LANG|LC_\w+|TZ|TMPDIR|USER|LOGNAME|LD_LIBRARY_PATH|(ENGRAM|HF|PYTHON|SSL|TEST_RUN)\w+")


def shows(printed, expected):
    """Spacing does not count, and … stands for anything."""
    pattern = ".*?".join(map(re.escape, "".join(expected.split()).split("…")))
    return bool(re.search(pattern, "".join(printed.split())))


def write_script(path, command):
    path.write_text(f"#!/bin/sh\nexec {command}\n")
    path.chmod(0o755)


class Reader(ExitStack):
    def __init__(self, folder, environment=(), replacements=(), *, first_start=False):
        """Unless it is the `first_start`, the node's database is already migrated and its Python is the warm one."""
        super().__init__()
        self.home, self.clone = folder / "home", folder / "clone"
        self.home.mkdir()
        self.clone.mkdir()
        for name in ("client", "constraints.txt", "docs", "manage.py", "pyproject.toml", "scripts"):
            (self.clone / name).symlink_to(ROOT / name)
        self.python = sys.executable if first_start else warm_python()
        self.link_environment()
        (self.home / ".curlrc").write_text("silent\nshow-error\n")
        port = str(free_port())
        self.replacements = {"8091": port, "8092": str(free_port()), **dict(replacements)}
        inherited = LocalNode(folder).env.items()
        self.env = {name: value for name, value in inherited if INHERITED.fullmatch(name) or name in TUNING}
        del self.env["ENGRAM_DATA_DIR"]
        self.env.update(HOME=str(self.home), ENGRAM_PORT=port, ENGRAM_WEB_WORKERS="1")
        self.env.update(ENGRAM_CACHE_DIR=str(settings.ENGRAM_CACHE_DIR), PATH=self.path_with_own_python(folder))
        if not first_start:
            self.env.update(ENGRAM_DATA_DIR=str(self.home / "data"))
            copy_migrated_database(self.home / "data")
        self.env.update(environment)
        self.terminal = self.enter_context(self.shell([], stdin=subprocess.PIPE, stdout=subprocess.PIPE))

    def link_environment(self):
        """Give the clone the `.venv` of an earlier install, whose `python` is this reader's."""
        programs = self.clone / ".venv/bin"
        programs.mkdir(parents=True)
        for name in ["bin/pip", *(stamp.name for stamp in ROOT.glob(".venv/installed-*"))]:
            (self.clone / ".venv" / name).symlink_to(ROOT / ".venv" / name)
        write_script(programs / "python", f'{self.python} "$@"')

    def path_with_own_python(self, folder):
        """For the reader's own program. It borrows the libraries of this environment, but not the client."""
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "program"], check=True)
        [packages] = folder.glob("program/lib/*/site-packages")
        (packages / "borrowed.pth").write_text(str(Path(httpx.__file__).parents[1]))
        (tools := folder / "tools").mkdir()
        python = folder / "program/bin/python"
        scripts = {"python": f'{python} "$@"', "python3": f'{self.python} "$@"'}
        scripts["engram"] = f'{python.with_name("engram")} "$@"'
        scripts["pip"] = f'{python} -m pip "$@" --no-index --no-build-isolation --ignore-installed --no-deps'
        for name, command in scripts.items():
            write_script(tools / name, command)
        return f"{tools}:{os.environ['PATH']}"

    def shell(self, arguments, **options):
        return subprocess.Popen(
            ["bash", "-eu", *arguments], cwd=self.clone, env=self.env, text=True, stderr=subprocess.STDOUT, **options
        )

    def follow(self, page):
        text = (ROOT / page).read_text()
        for theirs, ours in self.replacements.items():
            text = text.replace(theirs, ours)
        steps = STEP.findall(text)
        assert steps
        for language, code, promised in steps:
            if language == "python":
                printed = self.type(f"python - <<'PROGRAM'\n{code}PROGRAM")
            elif language == "json":
                printed = asyncio.run(self.connect_host(json.loads(code)))
            else:
                assert language == "sh", f"{page} has a block that cannot be run:\n{code}"
                printed = self.start_node(code) if "scripts/run" in code else self.type(code)
            assert shows(printed, promised), f"{code}should print\n{promised}but printed\n{printed}"
            # curl exits with 0 on any reply.
            assert '"code"' in promised or not REFUSAL.search(printed), f"{code}was refused:\n{printed}"

    def type(self, code):
        (script := self.home / "typed.sh").write_text(code)
        self.terminal.stdin.write(f". {script} </dev/null; echo; echo {DONE}\n")
        self.terminal.stdin.flush()
        printed = ""
        while (line := self.terminal.stdout.readline()) != f"{DONE}\n":
            assert line, f"{code}failed:\n{printed}"
            printed += line
        return printed

    def start_node(self, code):
        log = self.home / f"serve-{free_port()}.log"
        with log.open("w") as output:
            terminal = self.enter_context(
                self.shell(["-c", code.replace("scripts/run", "exec scripts/run")], stdout=output)
            )
        self.callback(terminal.send_signal, signal.SIGINT)
        wait_for(lambda: "\nReady" in log.read_text() or terminal.poll() is not None, timeout_secs=300)
        assert terminal.poll() is None, f"{code}failed:\n{log.read_text()}"
        return log.read_text()

    async def connect_host(self, configuration):
        [server] = configuration["mcpServers"].values()
        key = self.type("echo $KEY").strip()
        headers = {name: value.replace("KEY", key) for name, value in server["headers"].items()}
        async with (
            httpx2.AsyncClient(headers=headers, timeout=60) as http,
            Client(streamable_http_client(server["url"], http_client=http)) as host,
        ):
            result = await host.call_tool("recall", {"query": "Is anybody there?"})
        assert not result.is_error, result
        return str(result.structured_content)
