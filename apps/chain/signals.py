"""How the apps above this one hear of the ledger. Both are sent inside the transaction that made the change."""

from django.dispatch import Signal

# actor, action, subject, details
ledger_edited = Signal()
# No arguments: any stake may have changed.
stakes_changed = Signal()
