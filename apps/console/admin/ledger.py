from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from unfold.decorators import action

from apps.chain.models import LOCAL, Entry, LocalCommitment, LocalWeights, current_network
from apps.common.admin import ReadOnlyAdmin, ServiceAdmin, short_column
from apps.console.services import ledger
from apps.keys.callers import Caller


@admin.register(Entry)
class EntryAdmin(ServiceAdmin):
    about = "The hotkeys that this node knows, with their stake. On the chain it is a copy, and cannot be edited."
    when_empty = "Add a hotkey to give it stake or to list it as a miner. On the chain, choose Refresh stake."
    list_display = [short_column("hotkey"), "uid", "stake_tao", "validator_permit", "axon"]
    list_filter = ["validator_permit"]
    search_fields = ["hotkey", "axon"]
    fields = ["hotkey", "stake_tao", "validator_permit", "axon", "expert_group"]
    fixed_fields = ["hotkey"]
    actions_list = ["refresh_stake"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Entry]:
        return Entry.objects.current().order_by("uid")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return current_network() == LOCAL and super().has_add_permission(request)

    def has_change_permission(self, request: HttpRequest, obj: Entry | None = None) -> bool:
        return current_network() == LOCAL and super().has_change_permission(request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Entry | None = None) -> bool:
        return current_network() == LOCAL and super().has_delete_permission(request, obj)

    def save_through_service(self, request: HttpRequest, obj: Entry, values: dict[str, Any], change: bool) -> Entry:
        return ledger.set_entry(Caller.in_admin(request.user), **{**values, "hotkey": obj.hotkey})

    def delete_model(self, request: HttpRequest, obj: Entry) -> None:
        ledger.remove_entry(Caller.in_admin(request.user), hotkey=obj.hotkey)

    @action(description="Refresh stake", permissions=["operate"], dialog={"title": "Read the ledger now?"})
    def refresh_stake(self, request: HttpRequest, form: Any) -> HttpResponse:
        ledger.request_refresh(Caller.in_admin(request.user))
        local = current_network() == LOCAL
        return self.finish_dialog(request, "The local ledger is always current." if local else "A refresh is queued.")


@admin.register(LocalCommitment)
class LocalCommitmentAdmin(ReadOnlyAdmin):
    about = "The hashes that miners committed to the local ledger before they submitted."
    when_empty = "A miner commits one by running manage.py checkpoint."
    list_display = [short_column("hotkey"), short_column("data", title="hash"), "block"]
    search_fields = ["hotkey", "data"]


@admin.register(LocalWeights)
class LocalWeightsAdmin(ReadOnlyAdmin):
    about = "The weights that validators last set on the local ledger."
    when_empty = "Set ENGRAM_VALIDATOR=1 and list a miner in the ledger, and rounds begin by themselves."
    list_display = [short_column("hotkey"), "block"]
    search_fields = ["hotkey"]
