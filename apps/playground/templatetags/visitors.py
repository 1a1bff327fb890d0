"""What base.html shows to someone who is signed out, or who has not chosen a time zone."""

from typing import Any

from django import template

from apps.playground.addresses import sign_in_url, space_meant, space_url

register = template.Library()

# Where a request notes that its person has chosen no zone. No header can set a name like this.
LACKS_TIME_ZONE = "engram.lacks_time_zone"


@register.simple_tag(takes_context=True)
def sign_in_link(context: Any) -> str:
    """Return the address for signing in and coming back to this page, or after a form to its space."""
    request = context["request"]
    if request.method == "GET":
        return sign_in_url(request.get_full_path())
    return sign_in_url(space_url(space_meant(request, reads_form=False)))


@register.simple_tag(takes_context=True)
def offers_time_zone(context: Any) -> bool:
    request = context.get("request")
    return bool(request and request.method == "GET" and request.META.get(LACKS_TIME_ZONE))
