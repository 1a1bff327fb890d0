from django.urls import path

from apps.keys.resources import keys, namespaces, oversight

urlpatterns = [
    path("auth/keys", keys.Keys.as_view()),
    path("auth/keys/<uuid:key_id>", keys.OneKey.as_view()),
    path("auth/keys/<uuid:key_id>/rotate", keys.KeyRotation.as_view()),
    path("auth/public-key", keys.OwnPublicKey.as_view()),
    path("namespaces", namespaces.Namespaces.as_view()),
    path("namespaces/<str:name>", namespaces.OneNamespace.as_view()),
    path("namespaces/<str:name>/grants", namespaces.Grants.as_view()),
    path("namespaces/<str:name>/grants/<int:grant_id>", namespaces.OneGrant.as_view()),
    path("bans", oversight.Bans.as_view()),
    path("bans/<str:hotkey>", oversight.OneBan.as_view()),
    path("audit", oversight.Audit.as_view()),
]
