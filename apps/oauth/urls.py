from collections.abc import Callable
from functools import wraps

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt, csrf_protect

from apps.oauth.views import clients, consent, discovery
from apps.protocol.errors import NotFound


def if_on(view: Callable[[HttpRequest], HttpResponse]) -> Callable[[HttpRequest], HttpResponse]:
    @wraps(view)
    def route(request: HttpRequest) -> HttpResponse:
        if not settings.ENGRAM_OAUTH:
            raise NotFound("OAuth is off on this node (ENGRAM_OAUTH). Use an API key.", code="oauth_off")
        return view(request)

    # So that the 404 comes first. A view that reads a cookie asks for the CSRF check itself.
    return csrf_exempt(route)


# The toolkit's metadata views find the routes by these names. Its own routes are not mounted.
app_name = "oauth2_provider"
urlpatterns = [
    path(".well-known/oauth-authorization-server", if_on(discovery.server_metadata), name="oauth-server-metadata"),
    path(
        ".well-known/oauth-protected-resource/mcp", if_on(discovery.resource_metadata), name="oauth-resource-metadata"
    ),
    path("oauth/authorize", if_on(csrf_protect(consent.authorize)), name="authorize"),
    path("oauth/register", if_on(clients.register), name="dcr-register"),
    path("oauth/token", if_on(clients.token), name="token"),
    path("oauth/revoke", if_on(clients.revoke), name="revoke-token"),
]
