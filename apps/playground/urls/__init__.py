from django.urls import include, path, register_converter

from apps.playground.addresses import SpaceConverter
from apps.playground.views import network

register_converter(SpaceConverter, "space")

urlpatterns = [
    path("", include("apps.playground.urls.memories")),
    path("", include("apps.playground.urls.files")),
    path("", include("apps.playground.urls.activity")),
    path("", include("apps.playground.urls.members")),
    path("", include("apps.playground.urls.accounts")),
    path("network", network.leaderboard_page, name="network"),
]
