"""The addresses of a namespace's members, agents and settings."""

from django.urls import path

from apps.playground.views import actions

urlpatterns = [
    path("namespaces", actions.create_namespace, name="create-namespace"),
]
