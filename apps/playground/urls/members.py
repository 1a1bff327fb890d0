"""The addresses of a namespace's members, agents and settings."""

from django.urls import path

from apps.playground.views import agents, invitations, members, namespaces

urlpatterns = [
    path("<space:name>/members", members.members_page, name="members"),
    path("<space:name>/members/<int:grant_id>", members.change_right, name="change-right"),
    path("<space:name>/members/<int:grant_id>/remove", members.remove_member, name="remove-member"),
    path("<space:name>/leave", members.leave, name="leave"),
    path("<space:name>/invite", invitations.invite, name="invite"),
    path("<space:name>/invitations/<int:invitation_id>/withdraw", invitations.withdraw, name="withdraw-invitation"),
    path("invitation", invitations.invitation_page, name="invitation"),
    path("<space:name>/connect", agents.connect, name="connect"),
    path("<space:name>/agents/<uuid:key_id>/last-seen", agents.last_seen, name="agent-last-seen"),
    path("<space:name>/agents/<uuid:key_id>/review", agents.set_review, {"review": True}, name="review-agent"),
    path("<space:name>/agents/<uuid:key_id>/end-review", agents.set_review, {"review": False}, name="end-review"),
    path("<space:name>/agents/<uuid:key_id>/cut-off", agents.cut_off, name="cut-off-agent"),
    path("namespaces", namespaces.create_namespace, name="create-namespace"),
    path("<space:name>/settings", namespaces.settings_page, name="space-settings"),
    path("<space:name>/publish", namespaces.publish, name="publish"),
    path("<space:name>/make-private", namespaces.make_private, name="make-private"),
    path("<space:name>/settings/delete", namespaces.delete_namespace, name="delete-namespace"),
]
