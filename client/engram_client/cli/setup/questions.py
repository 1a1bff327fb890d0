"""Asking the person at the terminal."""

import argparse
import getpass
import sys

from engram_client.cli.setup.hosts import HOSTS
from engram_client.errors import EngramError


def parser_for(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"engram {command}", description=description)
    parser.add_argument("host", choices=HOSTS, type=str.lower)
    parser.add_argument("-y", "--yes", action="store_true", help="make the change without asking")
    return parser


def ask(question: str, *, otherwise: str, is_secret: bool = False) -> str:
    """Return the answer. `otherwise` says what to do where nobody can give one."""
    try:
        answer = getpass.getpass(question) if is_secret and sys.stdin.isatty() else input(question)
    except EOFError:
        print()
        raise EngramError(f"No answer came, so nothing was changed. {otherwise}", code="no_answer") from None
    return answer.strip()


def confirm() -> None:
    if ask("Go ahead? [y/N] ", otherwise="Give --yes to go ahead.").lower() not in ("y", "yes"):
        raise EngramError("Nothing was changed.", code="declined")
