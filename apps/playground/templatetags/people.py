"""Names and times, as a person reads them."""

from datetime import datetime, timedelta

from django import template
from django.utils import dateformat, timezone
from django.utils.html import format_html

from apps.keys.callers import ANONYMOUS, OPERATOR

register = template.Library()

WITHOUT_NAME = {"key": "An unnamed key", "user": "A former member", "hotkey": "Wallet"}


@register.filter
def named(principal: str | None, name: str | None = None) -> str:
    """Return a principal's name, or for one that has none, what it is and enough of its id to tell it apart."""
    if name:
        return name
    if not principal or principal == ANONYMOUS:
        return "Someone signed out"
    if principal == OPERATOR.principal:
        return "The operator"
    kind, _, identifier = principal.partition(":")
    if kind not in WITHOUT_NAME:
        return principal
    return f"{WITHOUT_NAME[kind]} ({identifier[:8]})"


@register.filter
def when(moment: datetime | None) -> str:
    """Show a time in the reader's zone, with as much of the date as it takes."""
    if not moment:
        return ""
    local, today = timezone.localtime(moment), timezone.localdate()
    if local.date() == today:
        shown = f"Today, {local:%H:%M}"
    elif local.date() == today - timedelta(days=1):
        shown = f"Yesterday, {local:%H:%M}"
    else:
        shown = dateformat.format(local, "j M, H:i" if local.year == today.year else "j M Y")
    exact = dateformat.format(local, "j F Y, H:i:s T")
    return format_html('<time datetime="{}" title="{}">{}</time>', local.isoformat(), exact, shown)
