from importlib import import_module

from django.apps import AppConfig


class KeysConfig(AppConfig):
    name = "apps.keys"
    verbose_name = "Access"

    def ready(self) -> None:
        import_module("apps.keys.audit")  # records the ledger's changes
        import_module("apps.keys.receivers")
