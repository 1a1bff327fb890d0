"""Real nodes that start quickly.

A test of a first start needs `warm_node`. One that looks at a node's processes needs `LocalNode` itself.
"""

from engram_site.processes.local_node import NODE_COMMAND, LocalNode
from tests.support.migrated import copy_migrated_database
from tests.support.warm import warm_python


def warm(node):
    """Have the node's later commands, and all that they start, run on the warm Python. Return the node."""
    node.command = [warm_python(), *NODE_COMMAND[1:]]
    return node


def warm_node(folder, settings=None):
    """Return a stopped node with no data yet. It has one web worker unless `settings` say otherwise."""
    return warm(LocalNode(folder, {"ENGRAM_WEB_WORKERS": 1, **(settings or {})}))


def migrated_node(folder, settings=None):
    """Return a `warm_node` whose database is already migrated."""
    node = warm_node(folder, settings)
    copy_migrated_database(node.data_dir)
    return node
