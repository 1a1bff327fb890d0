"""A client for Engram Node: store, correct and find memories, and check who wrote them."""

# The `engram` command runs before each of an agent's prompts, so this file imports nothing, not even `typing`.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from engram_client.clients import AsyncEngram, Engram
    from engram_client.errors import (
        Conflict,
        Denied,
        EngramError,
        InvalidArgument,
        LogRewritten,
        NotFound,
        NotProved,
        RateLimited,
        Unreachable,
    )
    from engram_client.names import namespace_for
    from engram_client.receipts import Proved
    from engram_client.results import (
        ApiKey,
        Briefing,
        Change,
        Changes,
        Decision,
        DeletedEntry,
        Deletion,
        Memory,
        Namespace,
        Proposal,
        Results,
        Revert,
        Reverted,
        Skipped,
        Stored,
        Upload,
        Usage,
        Webhook,
    )
    from engram_client.secrets import Secret, find_secrets, redact

__all__ = [
    "ApiKey", "AsyncEngram", "Briefing", "Change", "Changes", "Conflict", "Decision", "DeletedEntry", "Deletion",
    "Denied", "Engram", "EngramError", "InvalidArgument", "LogRewritten", "Memory", "Namespace", "NotFound",
    "NotProved", "Proposal", "Proved", "RateLimited", "Results", "Revert", "Reverted", "Secret", "Skipped", "Stored",
    "Unreachable", "Upload", "Usage", "Webhook", "find_secrets", "namespace_for", "redact",
]  # fmt: skip

# The modules that define those names, the lightest first.
_MODULES = ["errors", "names", "secrets", "results", "receipts", "clients"]

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import a public name, or a submodule, when it is first used."""
        from importlib import import_module
        from importlib.util import find_spec

        if name in __all__:
            for module_name in _MODULES:
                module = import_module(f"{__name__}.{module_name}")
                if hasattr(module, name):
                    globals()[name] = getattr(module, name)
                    return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
