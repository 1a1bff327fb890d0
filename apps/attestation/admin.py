from django.contrib import admin
from django.http import HttpRequest

from apps.attestation.models import NamespaceAttestation, SourceDecision, TierChange
from apps.attestation.services import withdraw
from apps.common.admin import ImmutableAdmin, ReadOnlyAdmin, short_column
from apps.keys.callers import Caller


@admin.register(NamespaceAttestation)
class NamespaceAttestationAdmin(ImmutableAdmin):
    about = "A hotkey attests a namespace to put its stake behind it. The stake sets the tier of its results."
    when_empty = "Run manage.py attest NAMESPACE to attest one with this node's hotkey."
    list_display = ["namespace", "tier", "stake_tao", short_column("owner_hotkey", title="hotkey"), "attested_at"]
    list_filter = ["tier"]
    search_fields = ["namespace__name", "owner_hotkey"]
    fields = ["namespace", "tier", "stake_tao", "owner_hotkey", "attested_at", "message", "signature"]

    def delete_model(self, request: HttpRequest, obj: NamespaceAttestation) -> None:
        withdraw(Caller.in_admin(request.user), obj.namespace.name)


@admin.register(TierChange)
class TierChangeAdmin(ReadOnlyAdmin):
    about = "Each time that a namespace's tier rose or fell."
    when_empty = "Run manage.py attest NAMESPACE, and its tier is followed from then on."
    list_display = ["at", "namespace_name", "previous_tier", "trust_tier", "stake_tao", "reason"]
    list_filter = ["trust_tier"]
    search_fields = ["namespace_name", "hotkey"]


@admin.register(SourceDecision)
class SourceDecisionAdmin(ReadOnlyAdmin):
    about = "Whether each writer was entitled to the source that it claimed."
    when_empty = "Set ENGRAM_SOURCE_ATTESTATION to warn or enforce, and each check is recorded."
    list_display = [
        "ts",
        "outcome",
        short_column("claimed_source", 30),
        short_column("key", 20),
        "record_type",
        "rejection_reason",
    ]
    list_filter = ["outcome", "ts"]
    list_select_related = ["key"]
    search_fields = ["claimed_source__startswith", "writer__startswith"]
