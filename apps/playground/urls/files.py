"""The addresses of files."""

from django.urls import path

from apps.playground.views import file_actions, files, library, pages, uploads

urlpatterns = [
    path("<space:name>/files/add", uploads.add_files, name="add-files"),
    path("<space:name>/files/check", uploads.check_file, name="check-file"),
    path("<space:name>/files/rows", uploads.upload_rows, name="upload-rows"),
    path("<space:name>/files/<uuid:upload_id>", files.file_page, name="file"),
    path("library", library.library_page, name="library"),
    path("add", pages.add, name="add"),
    path("uploads/<uuid:upload_id>/pages/<int:page>", files.page_as_picture, name="page-picture"),
    path("uploads/<uuid:upload_id>/replace", file_actions.replace_upload, name="replace-upload"),
    path("uploads/<uuid:upload_id>/reread", file_actions.reread_upload, name="reread-upload"),
    path("uploads/<uuid:upload_id>/delete", file_actions.delete_upload, name="delete-upload"),
    path("uploads/<uuid:upload_id>/retry", file_actions.retry_upload, name="retry-upload"),
    path("uploads/<uuid:upload_id>/pin", file_actions.pin_upload, name="pin-upload"),
]
