from importlib import import_module

from django.apps import AppConfig


class FilesConfig(AppConfig):
    name = "apps.files"
    verbose_name = "Files"

    def ready(self) -> None:
        import_module("apps.files.removal")  # empties a namespace that is deleted
        import_module("apps.files.versions")  # tells a new log of the files
