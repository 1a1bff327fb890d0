from django.contrib import admin
from django.urls import include, path
from drf_spectacular.views import SpectacularJSONAPIView, SpectacularSwaggerSplitView

from engram_site.protocol_api import api

urlpatterns = [
    path("", include("apps.memory.playground.urls")),
    path("", include("apps.scoring.views")),
    path("admin/", admin.site.urls),
    path("", api.urls),
    path("v1/", include("apps.keys.resources.urls")),
    path("v1/", include("apps.attestation.resources")),
    path("v1/", include("apps.memory.resources.urls")),
    path("v1/openapi.json", SpectacularJSONAPIView.as_view(), name="schema"),
    path("v1/docs", SpectacularSwaggerSplitView.as_view()),
]

handler400 = "engram_site.errors.bad_request"
handler404 = "engram_site.errors.not_found"
handler500 = "engram_site.errors.server_error"
