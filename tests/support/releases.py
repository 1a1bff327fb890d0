"""Earlier releases, run from this repository's history with today's dependencies."""

import subprocess

from benchmarks.releases import node_of
from tests.support.nodes import warm
from tests.support.tools import missing

COMMITS = {"0.1.0": "91992fc", "0.2.0": "aca734e"}


def released_node(version, folder, settings=None):
    try:
        return warm(node_of(COMMITS[version], folder, settings))
    except subprocess.CalledProcessError:
        missing(f"the git history of {version}")
