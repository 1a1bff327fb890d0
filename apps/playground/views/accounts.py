"""The page of one's own account."""

from collections.abc import Callable
from functools import wraps
from typing import Any
from uuid import UUID

from django import forms
from django.contrib import messages
from django.contrib.auth import update_session_auth_hash
from django.contrib.auth.forms import PasswordChangeForm
from django.contrib.auth.models import User
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.template.defaultfilters import pluralize
from django.urls import reverse
from django.views.decorators.cache import never_cache
from django.views.decorators.debug import sensitive_post_parameters
from django.views.decorators.http import require_POST, require_safe

from apps.common.inputs import parse_input
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.credentials import passwords
from apps.keys.schemas import KeyQuery
from apps.keys.services import api_keys
from apps.playground.addresses import next_address, sign_in_url
from apps.playground.services import accounts
from apps.playground.zones import time_zone_of, time_zones
from apps.protocol.errors import Forbidden, NotAuthenticated, RateLimited

KEYS_ON_A_PAGE = 50
# The rest of the zones are older names and offsets. They are accepted, since browsers still report some of them.
REGIONS = ("Africa/", "America/", "Antarctica/", "Asia/", "Atlantic/", "Australia/", "Europe/", "Indian/", "Pacific/")


class NameForm(forms.Form):
    name = forms.CharField(max_length=150, required=False)

    def clean_name(self) -> str:
        return " ".join(self.cleaned_data["name"].split())


class LimitedPasswordForm(PasswordChangeForm):
    """Django's form. A wrong current password counts as a failed sign-in, so an open session is no way to guess it."""

    def __init__(self, request: HttpRequest, user: User) -> None:
        super().__init__(user, request.POST)
        self.request = request

    def clean_old_password(self) -> str:
        given = self.cleaned_data["old_password"]
        try:
            is_right = passwords.attempt(self.request, self.user.username, lambda: self.user.check_password(given))
        except RateLimited as error:
            raise forms.ValidationError(error.message) from error
        if not is_right:
            raise forms.ValidationError("That is not your current password.")
        return given


def signed_in(view: Callable[..., HttpResponse]) -> Callable[..., HttpResponse]:
    """Give a view the caller, who is a user or a wallet."""

    @wraps(view)
    def route(request: HttpRequest, **arguments: Any) -> HttpResponse:
        caller = browser_caller(request)
        if not caller.is_anonymous:
            return view(request, caller, **arguments)
        if request.method == "POST":
            raise NotAuthenticated("Sign in to change your account.")
        return redirect(sign_in_url(request.get_full_path()))

    return never_cache(route)


@require_safe
@signed_in
def account_page(request: HttpRequest, caller: Caller) -> HttpResponse:
    return _page(request, caller)


@require_POST
@signed_in
def change_name(request: HttpRequest, caller: Caller) -> HttpResponse:
    form = NameForm(request.POST)
    if not form.is_valid():
        return _page(request, caller, name_form=form, status=400)
    accounts.set_name(caller, form.cleaned_data["name"])
    messages.success(request, "Your name is saved.")
    return redirect("account")


@require_POST
@signed_in
def change_time_zone(request: HttpRequest, caller: Caller) -> HttpResponse:
    zone = request.POST.get("time_zone", "")
    accounts.set_time_zone(caller, zone)
    messages.success(request, f"Your time zone is {zone.replace('_', ' ')}.")
    return redirect(next_address(request) or reverse("account"))


@sensitive_post_parameters()
@require_POST
@signed_in
def change_password(request: HttpRequest, caller: Caller) -> HttpResponse:
    if not isinstance(request.user, User):
        raise Forbidden("A wallet has no password here.", code="not_an_account")
    form = LimitedPasswordForm(request, request.user)
    if not form.is_valid():
        return _page(request, caller, password_form=form, status=400)
    update_session_auth_hash(request, accounts.set_password(caller, form.cleaned_data["new_password1"]))
    messages.success(request, "Your password is changed, and you are signed out everywhere else.")
    return redirect("account")


@require_POST
@signed_in
def sign_out_elsewhere(request: HttpRequest, caller: Caller) -> HttpResponse:
    ended = accounts.end_other_sessions(caller, request.session)
    done = f"Signed out of {ended} other session{pluralize(ended)}." if ended else "You are signed in nowhere else."
    messages.success(request, f"{done} Your agents' keys still work.")
    return redirect("account")


@require_POST
@signed_in
def revoke_key(request: HttpRequest, caller: Caller, key_id: UUID) -> HttpResponse:
    key = api_keys.get_key(caller, key_id)
    api_keys.revoke_key(caller, key_id)
    messages.success(request, f"{key.description or 'The key'} is cut off. What it stored stays.")
    return redirect("account")


def _page(request: HttpRequest, caller: Caller, *, status: int = 200, **forms_with_errors: Any) -> HttpResponse:
    chosen = time_zone_of(caller.principal)
    listed = {zone for zone in time_zones() if zone.startswith(REGIONS) or zone == chosen} - {"UTC"}
    context: dict[str, Any] = {
        "caller": caller,
        "time_zone": chosen,
        "time_zones": [(zone, zone.replace("_", " ")) for zone in ["UTC", *sorted(listed)]],
    }
    if gate.allows(caller, actions.LIST_OWN_KEYS):
        query = parse_input(KeyQuery, {"limit": KEYS_ON_A_PAGE, "after": request.GET.get("after") or None})
        context["keys"], context["next_keys"] = api_keys.list_own_live_keys(caller, query)
    return render(request, "playground/account.html", {**context, **forms_with_errors}, status=status)
