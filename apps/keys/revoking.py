"""Revoking a key, as a step of a service that the gate has admitted."""

from django.db import transaction
from django.utils import timezone

from apps.keys import audit, families
from apps.keys.models import ApiKey
from apps.keys.signals import rights_changed


@transaction.atomic
def revoke(actor: str, key: ApiKey) -> None:
    """Revoke a key and its descendants. They would stop working in any case, but this way lists show it."""
    now = timezone.now()
    if not ApiKey.objects.filter(pk=key.pk, revoked_at=None).update(revoked_at=now):
        return
    descendants = families.descendants_of(key.principal).filter(revoked_at=None).update(revoked_at=now)
    details = {"descendants": descendants} if descendants else {}
    audit.record(actor, "key.revoked", key.principal, **details)
    if not key.is_confined:
        rights_changed.send(ApiKey)
