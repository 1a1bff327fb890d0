"""Making a namespace, its settings, and deleting it."""

from django.contrib import messages
from django.contrib.auth.views import redirect_to_login
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods, require_POST

from apps.changes.services.usage import read_usage
from apps.common.inputs import parse_input
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.models import ADVISED_TRASH_DAYS, Namespace
from apps.keys.schemas import NamespaceChange, NamespaceClaim, NewNamespace
from apps.keys.services import agents, namespaces
from apps.playground.frame import render_in_space
from apps.playground.member_forms import NewNamespaceForm, SettingsForm, refusals_on
from apps.protocol.errors import Conflict, Forbidden

form_page = require_http_methods(["GET", "HEAD", "POST"])


@form_page
@never_cache
def create_namespace(request: HttpRequest) -> HttpResponse:
    caller = browser_caller(request)
    if caller.is_anonymous and request.method != "POST":
        return redirect_to_login(request.path)
    form = NewNamespaceForm(request.POST if request.method == "POST" else None)
    if form.is_valid():
        with refusals_on(form):
            fields = {"name": form.cleaned_data["name"], "visibility": form.cleaned_data["visibility"] or None}
            values = parse_input(NewNamespace, {**fields, "trash_days": ADVISED_TRASH_DAYS})
            return redirect("memories", _create_or_find(request, caller, values).name)
    context = {"caller": caller, "form": form, "trash_days": ADVISED_TRASH_DAYS}
    return render(request, "playground/new_namespace.html", context, status=400 if form.errors else 200)


def _create_or_find(request: HttpRequest, caller: Caller, values: NewNamespace) -> Namespace:
    """Make the namespace, or return the caller's own of that name, as after a double click."""
    try:
        return namespaces.create_namespace(caller, values)
    except Forbidden as error:
        if error.code != "namespace_reserved":
            raise
        refusal = Conflict(error.message)
    except Conflict as error:
        refusal = error
    own = namespaces.list_namespaces(caller).filter(name=values.name, owner=caller.principal).first()
    if own is None:
        raise refusal
    messages.info(request, f"You already have {own}. Here it is.")
    return own


@form_page
@never_cache
def settings_page(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    is_sent = request.method == "POST"
    space = gate.admit(caller, actions.CHANGE_NAMESPACE if is_sent else actions.READ_NAMESPACE, claim)
    form = SettingsForm(space.named, request.POST if is_sent else None)
    lower_days = None
    if form.is_valid():
        days = form.changes.get("trash_days")
        is_lower = days is not None and days < space.named.effective_trash_days
        if is_lower and request.POST.get("erase_beyond") != str(days):
            lower_days = days
        else:
            with refusals_on(form):
                namespaces.change_namespace(caller, claim, parse_input(NamespaceChange, form.changes))
                messages.success(request, "Saved.")
                return redirect("space-settings", name)
    context = {
        "form": form,
        "lower_days": lower_days,
        "is_manager": space.allows(actions.CHANGE_NAMESPACE),
        "can_export": space.allows(actions.EXPORT_NAMESPACE),
        # Measuring reads the whole namespace, so it is done only when asked for.
        "usage": read_usage(caller, claim) if "usage" in request.GET else None,
    }
    status = 400 if form.errors else 200
    return render_in_space(request, space, "playground/settings.html", context, tab="settings", status=status)


@form_page
@never_cache
def publish(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    if request.method == "POST":
        namespaces.change_namespace(caller, claim, NamespaceChange(visibility="published"))
        messages.success(request, f"{name} is published.")
        return redirect("space-settings", name)
    space = gate.admit(caller, actions.PUBLISH_NAMESPACE, claim)
    context = {"includes_signed_out": gate.space_of(Caller(), None).allows(actions.READ)}
    return render_in_space(request, space, "playground/publish.html", context, tab="settings")


@require_POST
def make_private(request: HttpRequest, name: str) -> HttpResponse:
    change = NamespaceChange(visibility="private")
    namespaces.change_namespace(browser_caller(request), NamespaceClaim(namespace=name), change)
    messages.success(request, f"{name} is private.")
    return redirect("space-settings", name)


@form_page
@never_cache
def delete_namespace(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    space = gate.admit(caller, actions.DELETE_NAMESPACE, claim)
    typed, problem = request.POST.get("name", "").strip(), ""
    if request.method == "POST":
        if request.POST.get("id") != str(space.named.pk):
            problem = "This is a newer namespace than the one that you were shown. Check it, and confirm again."
        elif typed != name:
            problem = f"That is not its name. Type {name} to delete it."
        else:
            agents.delete_namespace_and_agents(caller, claim)
            messages.success(request, f"{name} and everything in it has been deleted.")
            return redirect("/")
    dependent = agents.list_dependent_agents(caller, claim)
    context = {
        "usage": read_usage(caller, claim),
        "member_count": space.named.grants.count(),
        "cut_off_count": sum(agent.is_controlled for agent in dependent),
        "typed": typed,
        "problem": problem,
    }
    status = 400 if problem else 200
    return render_in_space(request, space, "playground/delete_namespace.html", context, tab="settings", status=status)
