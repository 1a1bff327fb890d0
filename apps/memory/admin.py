from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.text import Truncator
from unfold.admin import ModelAdmin

from apps.memory.models import Memory


@admin.register(Memory)
class MemoryAdmin(ModelAdmin):
    list_display = ["cid", "excerpt", "writer", "created_at"]
    search_fields = ["=cid", "text"]
    fields = ["cid", "text", "metadata_json", "model_version", "writer", "source", "created_at", "expires_at"]

    def excerpt(self, memory: Memory) -> str:
        return Truncator(memory.text or "").chars(90)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Memory]:
        return Memory.objects.unexpired().order_by("-pk")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Memory | None = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Memory | None = None) -> bool:
        return False
