"""The names by which a namespace chooses its search model."""

from django.conf import settings

DEFAULT = "default"
MULTILINGUAL = "multilingual"


def allowed_search_models() -> list[str]:
    return list(dict.fromkeys([DEFAULT, MULTILINGUAL, settings.ENGRAM_SEARCH_MODEL, *settings.ENGRAM_SEARCH_MODELS]))
