from django.db import models

from apps.keys.models import Namespace


class Profile(models.Model):
    """What the pages remember about a person, who is a user or a wallet."""

    principal = models.CharField(max_length=200, primary_key=True)
    home = models.ForeignKey(Namespace, models.SET_NULL, null=True, related_name="+")
    time_zone = models.CharField(max_length=64, blank=True, help_text="Such as Europe/Lisbon. Empty until chosen.")

    def __str__(self) -> str:
        return self.principal
