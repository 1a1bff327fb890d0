"""The metrics, for an admin."""

from apps.console import metrics
from apps.keys import actions, gate
from apps.keys.callers import Caller


def read_metrics(caller: Caller) -> bytes:
    gate.admit(caller, actions.OPERATE)
    return metrics.exposition()
