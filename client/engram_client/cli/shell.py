"""What the subcommands for people share: their options, their client, and how they show text and times."""

import argparse
import os
import re
import sys
from datetime import datetime, timedelta

from engram_client.cli import config
from engram_client.cli.hooks import texts
from engram_client.cli.hooks.node import Node
from engram_client.clients import Engram
from engram_client.errors import EngramError

TIMEOUT_SECS = 30
LINE_CHARS = 100
UNITS = {"m": "minutes", "h": "hours", "d": "days"}


def parser_for(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"engram {command}", description=description)
    parser.add_argument("--namespace", help="default: ENGRAM_NAMESPACE, the saved one, or the key's")
    parser.add_argument("--host", help="use the key of this connected host. Default: that of the first")
    return parser


def open_client(options: argparse.Namespace) -> Engram:
    """Return a client for a namespace that is named, configured or the key's default, and never the public space."""
    if options.host and options.host not in config.read_saved().get("hosts", {}):
        raise EngramError(f"That host has no key here. Run `engram connect {options.host}`.", code="not_connected")
    settings = config.load(options.host)
    from_variable = "" if options.host else os.environ.get("ENGRAM_NAMESPACE", "")
    settings.namespace = options.namespace or from_variable or settings.namespace
    name = Node(settings, TIMEOUT_SECS).namespace()
    return Engram(settings.url, settings.api_key, name, timeout=TIMEOUT_SECS, retries=1)


def moment(text: str) -> datetime:
    """Parse an option such as 30m, 2h, 7d or a time in ISO 8601, which is local unless it has an offset."""
    try:
        if match := re.fullmatch(r"([0-9]+)([mhd])", text):
            return datetime.now().astimezone() - timedelta(**{UNITS[match[2]]: int(match[1])})
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError, OSError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 30m, 2h, 7d or 2026-03-04T15:00") from None


def one_line(text: str) -> str:
    line = texts.printable(" ".join(text.split()))
    return line if len(line) <= LINE_CHARS else line[: LINE_CHARS - 1] + "…"


def warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(texts.printable(warning), file=sys.stderr)
