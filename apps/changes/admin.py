"""The admin's page for webhooks."""

from django.contrib import admin
from django.http import HttpRequest

from apps.changes.models import Webhook
from apps.changes.services import webhooks
from apps.common.admin import ImmutableAdmin, short_column
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim


@admin.register(Webhook)
class WebhookAdmin(ImmutableAdmin):
    about = "A webhook is told of each change in one namespace, by ids and without text."
    when_empty = "A namespace's manager adds one through the API, and the operator with manage.py webhooks add."
    list_display = ["origin", "namespace", "status", "last_error", "last_delivered_at", short_column("created_by")]
    list_filter = ["status"]
    list_select_related = ["namespace"]
    search_fields = ["namespace__name", "created_by"]
    # Not the whole URL: its path often holds a token, and staff who may look here need not manage the namespace.
    fields = [
        "namespace", "origin", "created_by", "created_at", "status", "failures", "last_error", "retry_at",
        "last_delivered_at",
    ]  # fmt: skip

    def delete_model(self, request: HttpRequest, obj: Webhook) -> None:
        webhooks.remove_webhook(Caller.in_admin(request.user), NamespaceClaim(namespace=obj.namespace.name), obj.pk)
