"""What one namespace holds."""

from typing import Any

from django.db.models import Count, Sum

from apps.attestation.tiers import tier_of
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import Namespace


def overview_of(caller: Caller, namespace: Namespace) -> dict[str, Any]:
    """Describe a namespace for its page in the admin. `files` is None for a caller who may not list them."""
    gate.admit(caller, actions.SUMMARISE_NAMESPACE)
    files = None
    if gate.allows(caller, actions.SUMMARISE_FILES):
        files = namespace.uploads.aggregate(count=Count("pk"), size=Sum("size", default=0))
    return {"namespace": namespace, "tier": tier_of(namespace), "files": files}
