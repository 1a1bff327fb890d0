"""Bases for the admin: it changes nothing except through the services."""

import json
from collections.abc import Iterator
from typing import Any

from django.contrib import admin, messages
from django.core.paginator import Paginator
from django.db import transaction
from django.db.models import Model, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.functional import cached_property
from django.utils.html import format_html
from unfold.admin import ModelAdmin

from apps.protocol.errors import EngramError

COUNTED_ROWS = 10_000
# How many records the question before a delete describes.
DESCRIBED_ROWS = 50
# Where a request keeps the reason for which a service refused its form.
REFUSAL = "engram.form_refusal"


def shortened(identifier: str | None, keep: int = 14) -> str:
    """Shorten an identifier for a list. The whole value shows on hover, and copy.js adds a button that copies it."""
    if identifier and len(identifier) > keep + 4:
        return format_html(
            '<span class="nowrap" title="{0}" data-copy="{0}">{1}…</span>', identifier, identifier[:keep]
        )
    return identifier or "-"


def short_column(field: str, keep: int = 14, *, title: str = "") -> Any:
    """Return an entry for `list_display` that shows a long identifier by its start."""

    @admin.display(description=title or field.replace("_", " ").replace("cid", "CID"))
    def column(obj: Model) -> str:
        return shortened(str(getattr(obj, field) or ""), keep)

    column.__name__ = f"short_{field}"
    return column


def preformatted(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, indent=2, ensure_ascii=False)
    return format_html('<pre style="white-space: pre-wrap; overflow-wrap: anywhere">{}</pre>', text)


class BoundedPaginator(Paginator[Any]):
    """Counting a million rows is slow and paging through them is useless, so a list ends after the first pages."""

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return rows.order_by().values("pk")[:COUNTED_ROWS].count()


def and_more(count: int) -> list[str]:
    """Return the last line of a list that leaves out this many, if it leaves out any."""
    return [f"And {count:,} more."] if count > 0 else []


class TextFilter(admin.SimpleListFilter):
    """A filter whose value is typed, because there are too many to list."""

    template = "admin/text_filter.html"
    placeholder = ""

    def matching(self, queryset: QuerySet[Any], value: str) -> QuerySet[Any]:
        raise NotImplementedError

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return []

    def has_output(self) -> bool:
        return True

    def choices(self, changelist: Any) -> Iterator[Any]:
        yield {"others": [(name, value) for name, value in changelist.params.items() if name != self.parameter_name]}

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        value = self.value()
        if not value:
            return queryset
        return queryset.none() if "\0" in value else self.matching(queryset, value)


class LinkedFilter(TextFilter):
    """A filter that a link sets. It shows only while it is in use."""

    def has_output(self) -> bool:
        return bool(self.value())


class ExplainedAdmin(ModelAdmin):
    """A list that says what it holds, and what to do while it holds nothing."""

    about = ""
    when_empty = ""
    list_before_template = "admin/about.html"


class ServiceAdmin(ExplainedAdmin):
    paginator = BoundedPaginator
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    list_per_page = 50
    # Set when the record is added, and never changed.
    fixed_fields: list[str] = []

    def save_through_service(self, request: HttpRequest, obj: Any, values: dict[str, Any], change: bool) -> Model:
        """Save and return the record. `values` has every field of a new one, or the changed fields of an old one."""
        raise NotImplementedError

    def has_operate_permission(self, request: HttpRequest, object_id: Any = None) -> bool:
        """Allow actions on records that no form may edit, to whoever has Django's change permission."""
        return ModelAdmin.has_change_permission(self, request)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> list[str]:
        return [*self.readonly_fields, *(self.fixed_fields if obj else [])]

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        values = {name: value for name, value in form.cleaned_data.items() if not change or name in form.changed_data}
        saved = self.save_through_service(request, obj, values, change)
        # Django goes on with its own instance, for the log and the redirect.
        obj.pk = saved.pk
        obj.refresh_from_db()

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        with transaction.atomic():
            for obj in queryset:
                self.delete_model(request, obj)

    def describe_deleted(self, request: HttpRequest, obj: Any) -> list[Any]:
        """Return the lines that say what goes with a record. A list among them is indented."""
        return [str(obj)]

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        # What goes with a record is the service's business. Django would load and list every related row.
        count = len(objs)
        listed = [line for obj in objs[:DESCRIBED_ROWS] for line in self.describe_deleted(request, obj)]
        return [*listed, *and_more(count - DESCRIBED_ROWS)], {self.opts.verbose_name_plural: count}, set(), []

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        try:
            return super().changeform_view(request, *args, **kwargs)
        except EngramError as error:
            # Show the form again, as it was filled in, with the service's refusal on it.
            request.META[REFUSAL] = error.message
            return super().changeform_view(request, *args, **kwargs)

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        form_class: Any = super().get_form(request, *args, **kwargs)
        if REFUSAL not in request.META:
            return form_class

        class RefusedForm(form_class):
            def clean(self) -> None:
                self.add_error(None, request.META[REFUSAL])

        return RefusedForm

    def response_action(self, request: HttpRequest, queryset: QuerySet[Any]) -> Any:
        try:
            return super().response_action(request, queryset)
        except EngramError as error:
            self.message_user(request, error.message, messages.ERROR)
            return HttpResponseRedirect(request.get_full_path())

    def finish_dialog(self, request: HttpRequest, message: str) -> HttpResponse:
        self.message_user(request, message)
        return HttpResponse(
            headers={"HX-Redirect": reverse(f"admin:{self.opts.app_label}_{self.opts.model_name}_changelist")}
        )


class ImmutableAdmin(ServiceAdmin):
    """A page for records that only the services create. A subclass with `delete_model` may delete them."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class ReadOnlyAdmin(ImmutableAdmin):
    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
