from django.contrib import admin
from django.urls import path
from django.views.generic import RedirectView

from engram_site.protocol_api import api

urlpatterns = [
    path("", RedirectView.as_view(url="/docs")),
    path("admin/", admin.site.urls),
    path("", api.urls),
]

handler404 = "engram_site.errors.not_found"
handler500 = "engram_site.errors.server_error"
