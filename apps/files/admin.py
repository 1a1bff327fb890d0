from typing import Any

from django.contrib import admin, messages
from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest
from django.urls import reverse

from apps.common.admin import ImmutableAdmin, ReadOnlyAdmin, and_more, short_column
from apps.files.models import Pin, PinPayment, PinState, Status, Upload
from apps.files.pinning.payments import in_ar
from apps.files.services.pins import pin_upload, write_off_payment
from apps.files.services.uploads import delete_upload, read_again, retry_upload
from apps.keys import actions, gate
from apps.keys.admin_columns import named, named_column, with_name
from apps.keys.admin_links import space_on_pages
from apps.keys.admin_search import SearchedByName
from apps.keys.callers import Caller
from apps.memory.admin import SpaceFilter
from apps.memory.excerpts import excerpts_of
from apps.memory.fates import AWAITS_APPROVAL, ERASED, fate_in
from apps.memory.models import Entry
from apps.protocol.constants import PUBLIC_SPACE

QUOTED_PASSAGES = 3


@admin.register(Upload)
class UploadAdmin(SearchedByName, ImmutableAdmin):
    about = "Each file is split into passages, and each passage is a memory."
    when_empty = "Drop a file on a namespace's page, or run manage.py ingest FILE."
    list_display = ["filename", "status", "error", "namespace", named_column("writer"), "created_at"]
    list_filter = ["status", SpaceFilter, "created_at"]
    list_select_related = ["namespace"]
    search_fields = ["filename", "content_cid__startswith"]
    principal_fields = ["writer"]
    ordering = ["-created_at"]
    fields = [
        "original", "content_cid", "size", "media_type", "pages", "caption", "namespace", "written_by",
        "approved_by", "source", "status", "key", "metadata", "progress", "error", "warnings", "created_at",
    ]  # fmt: skip
    actions = ["retry", "reread"]
    change_form_outer_before_template = "admin/links.html"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Upload]:
        return with_name(super().get_queryset(request), "writer")

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        upload = context["original"]
        context["links"] = []
        if space_on_pages(request, upload.namespace).allows(actions.DOWNLOAD_FILE):
            page = reverse("file", args=[str(upload.namespace or PUBLIC_SPACE), upload.pk])
            context["links"].append(("Open its page", page))
            if upload.has_original:
                context["links"].append(("Download", reverse("original", args=[upload.pk])))
        return super().render_change_form(request, context, *args, **kwargs)

    @admin.display(description="Writer")
    def written_by(self, upload: Upload) -> str:
        return named(upload, "writer")

    def original(self, upload: Upload) -> str:
        return upload.filename if upload.has_original else f"{upload.filename} held a secret, so it was not kept."

    @admin.action(description="Retry the failed ones", permissions=["operate"])
    def retry(self, request: HttpRequest, uploads: QuerySet[Upload]) -> None:
        failed = list(uploads.filter(status=Status.FAILED).exclude(file=""))
        for upload in failed:
            retry_upload(Caller.in_admin(request.user), upload.pk)
        self.message_user(request, f"{len(failed)} queued again.")

    @admin.action(description="Read again, as this release reads", permissions=["operate"])
    def reread(self, request: HttpRequest, uploads: QuerySet[Upload]) -> None:
        readable = list(uploads.exclude(status=Status.PENDING).exclude(file=""))
        for upload in readable:
            read_again(Caller.in_admin(request.user), upload.pk)
        if readable:
            self.message_user(request, "Queued. Their passages and CIDs will change.")
        if len(readable) < uploads.count():
            self.message_user(request, "Left out those that are pending or have no original.", messages.WARNING)

    def describe_deleted(self, request: HttpRequest, obj: Upload) -> list[Any]:
        space = gate.space_of(Caller.in_admin(request.user), obj.namespace)
        fate = ERASED if obj.status == Status.PENDING else fate_in(space)
        passages = Entry.objects.live().filter(upload_id=obj.pk).order_by("pk")
        texts = list(excerpts_of(space, passages, limit=QUOTED_PASSAGES).values())
        line = f"{obj.filename}, with its passages. It {fate}."
        return [line, texts + and_more(passages.count() - len(texts))] if texts else [line]

    def delete_model(self, request: HttpRequest, obj: Upload) -> None:
        removal = delete_upload(Caller.in_admin(request.user), obj.pk, even_if_half_pinned=True)
        if removal.proposal is not None:
            self.message_user(request, f"{obj.filename} {AWAITS_APPROVAL}.", messages.WARNING)


@admin.register(Pin)
class PinAdmin(ReadOnlyAdmin):
    about = "A pin keeps a public copy of a file on Arweave for good."
    when_empty = "Set ENGRAM_ARWEAVE_WALLET and ENGRAM_ARWEAVE_GATEWAY, and then ask for a pin when you upload a file."
    list_display = [
        "upload",
        "state",
        short_column("tx_id", title="transaction"),
        "confirmations",
        "error",
        "created_at",
    ]
    list_filter = ["state"]
    list_select_related = ["upload"]
    search_fields = ["tx_id", "upload__filename"]
    fields = ["upload", "state", "tx_id", "confirmations", "error", "created_at", "backend", "requested_by"]
    actions = ["retry"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Pin]:
        return super().get_queryset(request).filter(upload__superseded_at=None)

    @admin.action(description="Retry the failed ones", permissions=["operate"])
    @transaction.atomic
    def retry(self, request: HttpRequest, pins: QuerySet[Pin]) -> None:
        failed = list(pins.filter(state=PinState.FAILED))
        for pin in failed:
            pin_upload(
                Caller.in_admin(request.user),
                pin.upload_id,
                max_winston=None if pin.max_winston is None else int(pin.max_winston),
            )
        self.message_user(request, f"{len(failed)} queued again.")


@admin.register(PinPayment)
class PinPaymentAdmin(ReadOnlyAdmin):
    about = "What this node's Arweave wallet has paid for."
    when_empty = "A payment appears when a file is pinned."
    list_display = ["signed_at", short_column("tx_id", title="transaction"), "cost", short_column("content_cid")]
    fields = ["signed_at", "tx_id", "cost", "content_cid"]
    list_filter = ["signed_at"]
    search_fields = ["tx_id__startswith", "content_cid__startswith"]
    actions = ["write_off"]

    @admin.action(description="Write off, so that a failed pin may be paid for again", permissions=["operate"])
    def write_off(self, request: HttpRequest, payments: QuerySet[PinPayment]) -> None:
        count = sum(write_off_payment(Caller.in_admin(request.user), payment.tx_id) for payment in payments)
        self.message_user(request, f"{count} written off. Those of pins that are under way or done are left alone.")

    def cost(self, payment: PinPayment) -> str:
        return f"{in_ar(payment.winston)} AR"
