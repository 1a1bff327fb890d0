"""The addresses of files."""

from django.urls import path

from apps.playground.views import actions, files, library, pages

urlpatterns = [
    path("<space:name>/files/<uuid:upload_id>", files.file_page, name="file"),
    path("library", library.library_page, name="library"),
    path("uploads/<uuid:upload_id>/pages/<int:page>", library.page_as_picture, name="page-picture"),
    path("uploads/<uuid:upload_id>/replace", actions.replace_upload, name="replace-upload"),
    path("uploads/<uuid:upload_id>/reread", actions.reread_upload, name="reread-upload"),
    path("add", pages.add, name="add"),
    path("uploads/<uuid:upload_id>/delete", actions.delete_upload, name="delete-upload"),
    path("uploads/<uuid:upload_id>/retry", actions.retry_upload, name="retry-upload"),
    path("uploads/<uuid:upload_id>/pin", actions.pin_upload, name="pin-upload"),
]
