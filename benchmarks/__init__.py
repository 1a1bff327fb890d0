"""Benchmarks. docs/benchmarks.md has the commands and the current figures."""

import os
import tempfile

import django

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "engram_site.settings")
# They use the project's encoder, but must not touch the data folder of a real node.
_scratch = tempfile.TemporaryDirectory()
os.environ["ENGRAM_DATA_DIR"] = _scratch.name
django.setup()
