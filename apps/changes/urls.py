from django.urls import path

from apps.changes import api, webhook_api

urlpatterns = [
    path("v1/changes", api.Changes.as_view()),
    path("v1/changes/revert", api.Reverts.as_view()),
    path("v1/proposals", api.Proposals.as_view()),
    path("v1/proposals/<str:proposal_id>/approve", api.Approval.as_view()),
    path("v1/proposals/<str:proposal_id>/reject", api.Rejection.as_view()),
    path("v1/namespaces/<str:name>/webhooks", webhook_api.Webhooks.as_view()),
    path("v1/namespaces/<str:name>/webhooks/<int:webhook_id>", webhook_api.OneWebhook.as_view()),
]
