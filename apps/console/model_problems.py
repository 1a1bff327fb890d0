"""Keeps what the re-index last said about its models."""

from typing import Any

from django.dispatch import receiver

from apps.console.models import ModelProblem
from apps.memory.signals import search_models_tried


@receiver(search_models_tried)
def keep_model_problems(*, problems: dict[str, str], **kwargs: Any) -> None:
    ModelProblem.objects.exclude(name__in=problems).delete()
    for name, reason in problems.items():
        ModelProblem.objects.update_or_create(name=name, defaults={"reason": reason})
