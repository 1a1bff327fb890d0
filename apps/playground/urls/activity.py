"""The addresses of a space's changes, proposals and trash."""

from django.urls import path

from apps.playground.views import activity, proposals, trash, undoing

urlpatterns = [
    path("<space:name>/activity", activity.activity_page, name="activity"),
    path("<space:name>/activity/undo", undoing.undo, name="undo"),
    path("<space:name>/activity/proposals", proposals.proposals_page, name="proposals"),
    path("<space:name>/activity/trash", trash.trash_page, name="trash"),
    path("<space:name>/activity/trash/restore", trash.restore, name="restore-from-trash"),
    path("<space:name>/activity/trash/erase", trash.erase, name="erase-from-trash"),
]
