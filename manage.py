#!/usr/bin/env python3
import os
import sys
from pathlib import Path

VENV = Path(__file__).resolve().parent / ".venv"

if __name__ == "__main__":
    # In a checkout, use the environment that scripts/run made, so that nobody has to activate it.
    if sys.prefix == sys.base_prefix and (VENV / "bin/python").exists():
        os.execv(VENV / "bin/python", [str(VENV / "bin/python"), *sys.argv])
    try:
        from engram_site.cli import main
    except ModuleNotFoundError as error:
        sys.exit(f"{error.name} is not installed. Run scripts/run once to set up.")
    main()
