"""Write the blocking client's operations from the asyncio client's. Run it as `.venv/bin/python scripts/unasync.py`.

Both clients thus have plain methods, which help() and editors can show, and an operation is written only once.
"""

import re
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "client/engram_client"
SOURCE = PACKAGE / "async_operations.py"
TARGET = PACKAGE / "operations.py"

TARGET_DOCSTRING = (
    '"""What a client can do. Do not edit: scripts/unasync.py makes this file from async_operations.py."""'
)
# The keywords `async` and `await`, and the prefix of names such as AsyncOperations and AsyncIterator.
ASYNC_SYNTAX = re.compile(r"\basync (?=def |for |with )|\bawait |\bAsync(?=[A-Z])")


def blocking_source() -> str:
    """Return what the target file should hold."""
    _docstring, _, code = SOURCE.read_text().partition("\n\n")
    source = f"{TARGET_DOCSTRING}\n\n{ASYNC_SYNTAX.sub('', code)}"
    # Imported names have lost their prefix, and lines have become shorter, so some that were wrapped now fit.
    source = _through_ruff(source, "check", "--select", "I", "--fix", "--quiet")
    return _through_ruff(source, "format")


def _through_ruff(source: str, *arguments: str) -> str:
    command = [sys.executable, "-m", "ruff", *arguments, "--stdin-filename", str(TARGET)]
    return subprocess.run(command, input=source, stdout=subprocess.PIPE, text=True, check=True, cwd=PACKAGE).stdout


if __name__ == "__main__":
    TARGET.write_text(blocking_source())
