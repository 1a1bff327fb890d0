"""How the apps above this one hear of changes to rights. Each is sent inside the transaction that makes the change."""

from django.dispatch import Signal

# No arguments: someone has gained or lost a right on a namespace.
rights_changed = Signal()
# With `namespace` and `actor`. Receivers remove what they keep there, and return how many of each kind.
namespace_deleting = Signal()
