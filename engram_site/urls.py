from django.contrib import admin
from django.urls import include, path, re_path
from django.views.generic import RedirectView
from drf_spectacular.views import SpectacularJSONAPIView, SpectacularSwaggerSplitView

from apps.console.log_views import log_check
from apps.console.views import connect_agent, first_request
from apps.keys.admin.picker import offer_principals
from engram_site.http.protocol_api import api

# These models were released in the app `memory`, and links to their admin pages keep working.
MOVED_MODELS = {"files": "upload|pin|pinpayment", "facts": "fact|retraction"}
# Facts come first, because a memory's receipt takes any name where a fact's takes a UUID.
WITH_ROUTES = [
    "facts",
    "memory",
    "files",
    "changes",
    "briefing",
    "receipts",
    "keys",
    "attestation",
    "scoring",
    "oauth",
    "mcp",
    "console",
]

urlpatterns = [
    path("", include("apps.playground.urls")),
    path("", api.urls),
    *(path("", include(f"apps.{app}.urls")) for app in WITH_ROUTES),
    path("v1/openapi.json", SpectacularJSONAPIView.as_view(), name="schema"),
    path("v1/docs", SpectacularSwaggerSplitView.as_view()),
    *(
        re_path(
            rf"^admin/memory/(?P<rest>(?:{models})/.*)$",
            RedirectView.as_view(url=f"/admin/{app}/%(rest)s", query_string=True),
        )
        for app, models in MOVED_MODELS.items()
    ),
    path("admin/connect/", admin.site.admin_view(connect_agent), name="connect-agent"),
    path("admin/connect/<uuid:key_id>/", admin.site.admin_view(first_request), name="first-request"),
    path("admin/principals/", admin.site.admin_view(offer_principals), name="pick-principal"),
    path("admin/receipts/log/check/", admin.site.admin_view(log_check), name="log-check"),
    path("admin/", admin.site.urls),
]

handler400 = "engram_site.http.errors.bad_request"
handler404 = "engram_site.http.errors.not_found"
handler500 = "engram_site.http.errors.server_error"
