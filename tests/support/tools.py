"""Programs that only some tests need. scripts/install-test-tools installs them."""

import os
import shutil
from pathlib import Path

import pytest

ARLOCAL = Path(__file__).parents[1] / "arlocal"


def missing(what):
    (pytest.fail if os.environ.get("REQUIRE_TEST_TOOLS") else pytest.skip)(
        f"{what} is not installed; scripts/install-test-tools does that"
    )


def program(*names):
    return next(filter(None, map(shutil.which, names)), None) or missing(names[0])


def node_script(name):
    if not (ARLOCAL / "node_modules/.installed").exists():
        missing("arlocal")
    return [program("node"), ARLOCAL / name]
