"""The console's menu, grouped by task. The icons are Material Symbols."""

from typing import Any, NamedTuple

from django.apps import apps
from django.contrib import admin
from django.http import HttpRequest
from django.urls import reverse
from django.utils.text import capfirst

from apps.keys import actions, gate
from apps.keys.callers import Caller


class Group(NamedTuple):
    title: str
    icons_by_model: dict[str, str]
    is_folded: bool = True


GROUPS = [
    Group(
        "What is stored",
        {
            "memory.Memory": "neurology",
            "files.Upload": "description",
            "facts.Fact": "fact_check",
            "keys.Namespace": "folder",
        },
        is_folded=False,
    ),
    Group(
        "Who has access",
        {
            "keys.ApiKey": "key",
            "keys.Grant": "handshake",
            "changes.Webhook": "webhook",
            "auth.User": "person",
            "auth.Group": "group",
            "keys.HotkeySession": "wallet",
            "keys.Ban": "block",
        },
        is_folded=False,
    ),
    Group(
        "Check and trust",
        {
            "keys.AuditEvent": "history",
            "receipts.Log": "receipt_long",
            "attestation.NamespaceAttestation": "verified",
            "attestation.TierChange": "stairs",
            "attestation.SourceDecision": "rule",
            "facts.Retraction": "undo",
        },
    ),
    Group("Pin to Arweave", {"files.Pin": "keep", "files.PinPayment": "payments"}),
    Group(
        "Join a subnet",
        {
            "chain.Entry": "account_balance",
            "scoring.Checkpoint": "inventory_2",
            "chain.LocalCommitment": "lock",
            "chain.LocalWeights": "balance",
        },
    ),
    Group(
        "Validate",
        {
            "scoring.Miner": "dns",
            "scoring.Round": "autorenew",
            "scoring.Score": "leaderboard",
            "scoring.Challenge": "quiz",
            "scoring.Replica": "content_copy",
            "scoring.WitnessedLog": "visibility",
            "scoring.Submission": "inbox",
        },
    ),
]


def navigation(request: HttpRequest) -> list[dict[str, Any]]:
    """Return the menu, with only the pages that this user may open."""
    start = [{"title": "Dashboard", "icon": "dashboard", "link": reverse("admin:index")}]
    caller = Caller.in_admin(request.user)
    if gate.allows(caller, actions.CREATE_KEY) and gate.allows(caller, actions.CREATE_NAMESPACE_FOR_ANOTHER):
        start.append({"title": "Connect an agent", "icon": "smart_toy", "link": reverse("connect-agent")})
    pages = {"title": "Your memories", "icon": "search", "link": reverse("home"), "active": False}
    return [
        {"items": [*start, pages]},
        *({"title": group.title, "collapsible": group.is_folded, "items": _items(request, group)} for group in GROUPS),
    ]


def _items(request: HttpRequest, group: Group) -> list[dict[str, Any]]:
    pages = {icon: admin.site.get_model_admin(apps.get_model(label)) for label, icon in group.icons_by_model.items()}
    return [
        {
            "title": capfirst(page.opts.verbose_name_plural),
            "icon": icon,
            "link": reverse(f"admin:{page.opts.app_label}_{page.opts.model_name}_changelist"),
        }
        for icon, page in pages.items()
        if page.has_view_permission(request)
    ]
