"""Adding files."""

from typing import Any

from django.conf import settings

from apps.files.pinning.orders import is_pinning_on
from apps.keys import actions
from apps.keys.gate import Space


def add_files_context(space: Space) -> dict[str, Any]:
    """Return what playground/add_files.html needs. It shows nothing to someone who may not add files."""
    if not space.allows(actions.UPLOAD):
        return {}
    return {"adding": {"max_bytes": settings.ENGRAM_MAX_UPLOAD_BYTES, "pinning_is_on": is_pinning_on()}}
