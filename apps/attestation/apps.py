from importlib import import_module

from django.apps import AppConfig


class AttestationConfig(AppConfig):
    name = "apps.attestation"
    verbose_name = "Trust"

    def ready(self) -> None:
        import_module("apps.attestation.stakes")  # follows stakes and deleted namespaces
