from importlib import import_module

from django.apps import AppConfig

from apps.keys.signals import namespace_deleting


class FilesConfig(AppConfig):
    name = "apps.files"
    verbose_name = "Files"

    def ready(self) -> None:
        # Connected here, since the admin imports that module earlier, and the app `memory` has to be asked first.
        namespace_deleting.connect(import_module("apps.files.removal").erase_uploads_of)
        import_module("apps.files.versions")  # tells a new log of the files
