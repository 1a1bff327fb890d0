"""Django's own pages for users and groups, with the audit log, and with no way to hand out more than one has."""

from typing import Any

from django.contrib import admin
from django.contrib.auth import admin as auth_admin
from django.contrib.auth.models import Group, Permission, User
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from unfold import forms as unfold_forms

from apps.common.admin import ExplainedAdmin
from apps.keys import audit, delegation
from apps.keys.callers import Caller
from apps.keys.delegation import ExceedsOwnRights

admin.site.unregister([User, Group])


class AccountsAdmin(ExplainedAdmin):
    def check_values(self, caller: Caller, form: Any) -> None:
        """Raise ExceedsOwnRights if saving the form would give away what the caller lacks."""
        raise NotImplementedError

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        form_class: Any = super().get_form(request, *args, **kwargs)
        check_values = self.check_values

        class CheckedForm(form_class):
            def clean(self) -> Any:
                values = super().clean()
                try:
                    check_values(Caller.in_admin(request.user), self)
                except ExceedsOwnRights as refusal:
                    self.add_error(None, refusal.message)
                return values

        return CheckedForm

    def log_addition(self, request: HttpRequest, obj: Any, message: Any) -> Any:
        self.record(request, "created", obj)
        return super().log_addition(request, obj, message)

    def log_change(self, request: HttpRequest, obj: Any, message: Any) -> Any:
        self.record(request, "updated", obj, changes=message)
        return super().log_change(request, obj, message)

    def log_deletions(self, request: HttpRequest, queryset: Any) -> Any:
        for obj in queryset:
            self.record(request, "deleted", obj)
        return super().log_deletions(request, queryset)

    @transaction.atomic
    def record(self, request: HttpRequest, event: str, obj: Any, **details: Any) -> None:
        kind = self.opts.model_name
        actor = Caller.in_admin(request.user).principal
        audit.record(actor, f"{kind}.{event}", f"{kind}:{obj.pk}", name=str(obj), **details)


@admin.register(User)
class UserAdmin(AccountsAdmin, auth_admin.UserAdmin[User]):
    about = "People who sign in with a password. Staff may also use this console."
    form = unfold_forms.UserChangeForm
    add_form = unfold_forms.UserCreationForm
    change_password_form = unfold_forms.AdminPasswordChangeForm
    list_display = ["username", "id", "is_staff", "is_superuser", "last_login"]

    def check_values(self, caller: Caller, form: Any) -> None:
        values = form.cleaned_data
        if form.instance.pk is not None:
            delegation.require_may_change_user(caller, form.instance)
        if values.get("is_superuser") and not caller.is_admin:
            raise ExceedsOwnRights("a superuser's account")
        delegation.require_permissions(caller, values.get("user_permissions", []))
        delegation.require_permissions(caller, Permission.objects.filter(group__in=values.get("groups", [])))

    def user_change_password(self, request: HttpRequest, id: str, form_url: str = "") -> HttpResponse:
        user = self.get_object(request, id)
        if user is not None and self.has_change_permission(request, user):
            delegation.require_may_hold_account(Caller.in_admin(request.user), user)
        return super().user_change_password(request, id, form_url)


@admin.register(Group)
class GroupAdmin(AccountsAdmin, auth_admin.GroupAdmin):
    about = "What staff may do in this console. Auditors may see everything and change nothing."

    def check_values(self, caller: Caller, form: Any) -> None:
        had = set(form.initial.get("permissions", []))
        delegation.require_permissions(caller, set(form.cleaned_data.get("permissions", [])) - had)
