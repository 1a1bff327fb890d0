from importlib import import_module
from typing import Any

from django.apps import AppConfig
from django.db.models.signals import post_migrate

AUDITORS = "Auditors"


def keep_auditor_group(**kwargs: Any) -> None:
    """It may view everything and change nothing. This app comes last, so every permission exists by now."""
    from django.contrib.auth.models import Group, Permission

    Group.objects.get_or_create(name=AUDITORS)[0].permissions.set(
        Permission.objects.filter(codename__startswith="view_")
    )


class ConsoleConfig(AppConfig):
    name = "apps.console"

    def ready(self) -> None:
        import_module("apps.console.checks")
        post_migrate.connect(keep_auditor_group, sender=self)
