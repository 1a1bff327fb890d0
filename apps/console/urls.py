from django.urls import path

from apps.console import views
from apps.console.api import namespaces

urlpatterns = [
    path("v1/namespaces/<str:name>/export", namespaces.NamespaceExport.as_view()),
    path("v1/namespaces/<str:name>/usage", namespaces.NamespaceUsage.as_view()),
    path("n/<str:name>/settings/export", views.download_export, name="export-namespace"),
]
