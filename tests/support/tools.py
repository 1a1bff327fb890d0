"""Programs that only some tests need. scripts/install-test-tools installs them."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from shutil import which

import pytest

ARLOCAL = Path(__file__).parents[1] / "arlocal"
GO_PACKAGES = Path("/usr/share/gocode")


def missing(what):
    (pytest.fail if os.environ.get("REQUIRE_TEST_TOOLS") else pytest.skip)(
        f"{what} is not installed; scripts/install-test-tools does that"
    )


def program(*names):
    return next(filter(None, map(which, names)), None) or missing(names[0])


def node_script(name):
    if not (ARLOCAL / "node_modules/.installed").exists():
        missing("arlocal")
    return [program("node"), ARLOCAL / name]


def go_verdicts(source, given):
    """Runs a Go program against Debian's copy of golang.org/x/mod. It prints true or false for each item given."""
    if not (GO_PACKAGES / "src/golang.org/x/mod/sumdb").exists():
        missing("golang.org/x/mod")
    environment = {**os.environ, "GOPATH": str(GO_PACKAGES), "GO111MODULE": "off", "GOTOOLCHAIN": "local"}
    environment.setdefault("GOCACHE", f"{tempfile.gettempdir()}/engram-go-cache")
    printed = subprocess.check_output(
        [program("go"), "run", source], input=json.dumps(given), text=True, env=environment
    )
    return list(map(json.loads, printed.split()))
