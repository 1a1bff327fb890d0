"""What happens to people's keys when Django's own pages and commands change their accounts."""

from typing import Any

from django.contrib.auth.models import User
from django.db.models.signals import post_delete, post_save
from django.dispatch import receiver

from apps.keys.models import ApiKey


@receiver(post_save, sender=User)
def follow_demotion(instance: User, created: bool, update_fields: frozenset[str] | None, **kwargs: Any) -> None:
    may_have_changed = not created and (update_fields is None or "is_superuser" in update_fields)
    if may_have_changed and not instance.is_superuser:
        release_names(instance)


@receiver(post_delete, sender=User)
def release_names(instance: User, **kwargs: Any) -> None:
    """Make the keys of someone who is no admin any more count as anyone's, which reserve no names."""
    ApiKey.objects.filter(parent=f"user:{instance.pk}", is_from_admin=True).update(is_from_admin=False)
