"""Benchmarks. docs/benchmarks.md has the commands and the current figures."""

import os

import django

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "engram_site.settings")
# They use the project's encoder, but must not create the data folder of a real node.
os.environ.setdefault("ENGRAM_SECRET_KEY", "unused")
os.environ.setdefault("CELERY_BROKER_URL", "memory://")
django.setup()
