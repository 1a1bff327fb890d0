from importlib import import_module
from typing import Any

from django.apps import AppConfig
from django.db.models.signals import post_migrate

AUDITORS = "Auditors"


def keep_auditor_group(**kwargs: Any) -> None:
    """Keep a group that may view everything. This app comes last, so every permission exists by now."""
    from django.contrib.auth.models import Group, Permission

    group, _ = Group.objects.get_or_create(name=AUDITORS)
    group.permissions.set(Permission.objects.filter(codename__startswith="view_"))


class ConsoleConfig(AppConfig):
    name = "apps.console"

    def ready(self) -> None:
        import_module("apps.console.checks")
        import_module("apps.console.model_problems")
        post_migrate.connect(keep_auditor_group, sender=self)
