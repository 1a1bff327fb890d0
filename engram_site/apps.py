from importlib import import_module

from django.apps import AppConfig


class SiteConfig(AppConfig):
    name = "engram_site"

    def ready(self) -> None:
        import_module("engram_site.celery")
