from django.db import models
from oauth2_provider.models import Application, Grant

from apps.keys.models import ApiKey


class Connection(models.Model):
    """What one consent gave a connector. It ties the toolkit's code, and then its tokens, to a confined key."""

    key = models.OneToOneField(ApiKey, models.CASCADE, related_name="+")
    client = models.ForeignKey(Application, models.PROTECT, related_name="connections")
    code = models.OneToOneField(Grant, models.SET_NULL, null=True, related_name="+", help_text="Until it is exchanged.")
    token_family = models.UUIDField(null=True, unique=True, help_text="Shared by its refresh tokens, as they rotate.")

    def __str__(self) -> str:
        return str(self.key)
