from typing import Any
from urllib.parse import urlencode

from django.contrib import admin
from django.db import transaction
from django.db.models import Case, QuerySet, When
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html
from django.utils.text import Truncator

from apps.common.admin import ImmutableAdmin, ReadOnlyAdmin, actor_of, preformatted, short_column
from apps.keys.identity import browser_caller
from apps.keys.models import Namespace
from apps.memory.arweave.models import Pin, PinPayment, PinState
from apps.memory.arweave.payments import in_ar
from apps.memory.arweave.pinning import request_pin
from apps.memory.deleting import delete_memories
from apps.memory.facts.models import Fact, Retraction
from apps.memory.models import Memory
from apps.memory.search.service import ranked_ids
from apps.memory.uploads.models import Status, Upload
from apps.memory.uploads.services import delete_upload, retry_upload
from apps.protocol.jsontext import compact_json

LISTED_NAMESPACES = 50


class SpaceFilter(admin.SimpleListFilter):
    title = "space"
    parameter_name = "space"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        names = Namespace.objects.order_by("name").values_list("name", flat=True)[:LISTED_NAMESPACES]
        return [("-", "The public space"), *((name, name) for name in names)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if self.value() == "-":
            return queryset.filter(namespace=None)
        return (
            queryset.filter(namespace=Namespace.objects.filter(name=self.value()).first() or -1)
            if self.value()
            else queryset
        )


@admin.register(Memory)
class MemoryAdmin(ImmutableAdmin):
    list_display = [short_column("cid"), "excerpt", "namespace", short_column("writer"), "created_at"]
    list_filter = [SpaceFilter, "created_at"]
    list_select_related = ["namespace"]
    sortable_by = ["created_at"]
    search_fields = ["cid"]
    search_help_text = "By meaning and keywords, or by the start of a CID"
    fields = [
        "cid",
        "passage",
        "shown_metadata",
        "namespace",
        "writer",
        "source",
        "attested",
        "origin",
        "created_at",
        "expires_at",
    ]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Memory]:
        return Memory.objects.unexpired().defer("attributes").order_by("-pk")

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Memory], search_term: str
    ) -> tuple[Any, bool]:
        if not (search_term := search_term.strip()) or search_term.startswith("v1::"):
            return queryset.filter(cid__startswith=search_term) if search_term else queryset, False
        ids = ranked_ids(search_term, Namespace.objects.filter(name=request.GET.get("space")).first())
        return queryset.filter(pk__in=ids).order_by(
            Case(*(When(pk=pk, then=n) for n, pk in enumerate(ids)), default=0)
        ), False

    def view_on_site(self, memory: Memory) -> str:
        query = f"?{urlencode({'namespace': memory.namespace})}" if memory.namespace else ""
        return reverse("memory", args=[memory.cid]) + query

    def excerpt(self, memory: Memory) -> str:
        return Truncator(memory.text or memory.metadata_json).chars(110)

    def passage(self, memory: Memory) -> str:
        return preformatted(memory.text or "Only its vector is kept.")

    @admin.display(description="Metadata")
    def shown_metadata(self, memory: Memory) -> str:
        return preformatted(memory.metadata)

    def delete_model(self, request: HttpRequest, obj: Memory) -> None:
        self.delete_queryset(request, Memory.objects.filter(pk=obj.pk))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Memory]) -> None:
        delete_memories(
            Memory.objects.filter(pk__in=list(queryset.values_list("pk", flat=True))), actor=actor_of(request)
        )


@admin.register(Upload)
class UploadAdmin(ImmutableAdmin):
    list_display = ["filename", "status", "error", "namespace", short_column("writer"), "created_at"]
    list_filter = ["status", SpaceFilter, "created_at"]
    list_select_related = ["namespace"]
    search_fields = ["filename", "content_cid__startswith"]
    ordering = ["-created_at"]
    fields = [
        "original", "content_cid", "size", "media_type", "pages", "caption", "namespace", "writer", "source", "status",
        "progress", "error", "warnings", "created_at",
    ]  # fmt: skip
    actions = ["retry"]

    def original(self, upload: Upload) -> str:
        return format_html('<a href="{}">{}</a>', reverse("original", args=[upload.pk]), upload.filename)

    @admin.action(description="Retry the failed ones", permissions=["operate"])
    def retry(self, request: HttpRequest, uploads: QuerySet[Upload]) -> None:
        for upload in (failed := list(uploads.filter(status=Status.FAILED))):
            retry_upload(upload, actor=actor_of(request))
        self.message_user(request, f"{len(failed)} queued again.")

    def delete_model(self, request: HttpRequest, obj: Upload) -> None:
        delete_upload(obj, actor=actor_of(request))


@admin.register(Pin)
class PinAdmin(ReadOnlyAdmin):
    list_display = ["upload", "state", "tx_id", "confirmations", "error", "created_at"]
    list_filter = ["state"]
    list_select_related = ["upload"]
    search_fields = ["tx_id", "upload__filename"]
    fields = [*list_display, "backend", "requested_by"]
    actions = ["retry"]

    @admin.action(description="Retry the failed ones", permissions=["operate"])
    @transaction.atomic
    def retry(self, request: HttpRequest, pins: QuerySet[Pin]) -> None:
        for pin in (failed := list(pins.filter(state=PinState.FAILED))):
            request_pin(
                pin.upload,
                browser_caller(request),
                max_winston=None if pin.max_winston is None else int(pin.max_winston),
            )
        self.message_user(request, f"{len(failed)} queued again.")


@admin.register(PinPayment)
class PinPaymentAdmin(ReadOnlyAdmin):
    list_display = fields = ["signed_at", "tx_id", "cost", "content_cid"]
    list_filter = ["signed_at"]
    search_fields = ["tx_id__startswith", "content_cid__startswith"]

    def cost(self, payment: PinPayment) -> str:
        return f"{in_ar(payment.winston)} AR"


@admin.register(Fact)
class FactAdmin(ReadOnlyAdmin):
    list_display = ["entity", "relation", "shown_value", "source", "attested", "confidence", "scope", "timestamp"]
    list_filter = ["scope", "attested"]
    search_fields = ["entity__startswith", "relation__startswith", "source__startswith"]
    search_help_text = "The start of an entity, relation or source"
    sortable_by = ["entity", "relation", "source"]
    exclude = ["unit"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Fact]:
        return Fact.objects.defer("unit").order_by("-pk")

    @admin.display(description="Value")
    def shown_value(self, fact: Fact) -> str:
        return Truncator(compact_json(fact.value)).chars(60)


@admin.register(Retraction)
class RetractionAdmin(ReadOnlyAdmin):
    list_display = ["fact", "by__source", "by__timestamp"]
    list_select_related = ["fact", "by"]
    search_fields = ["fact__entity__startswith"]
