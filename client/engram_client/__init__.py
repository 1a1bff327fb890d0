"""A client for Engram Node: store, correct and find memories, and check who wrote them."""

from engram_client.clients import AsyncEngram, Engram
from engram_client.errors import (
    Conflict,
    Denied,
    EngramError,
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
    "ApiKey", "AsyncEngram", "Change", "Changes", "Conflict", "Decision", "DeletedEntry", "Deletion", "Denied",
    "Engram", "EngramError", "LogRewritten", "Memory", "Namespace", "NotFound", "NotProved", "Proposal", "Proved",
    "RateLimited", "Results", "Revert", "Reverted", "Secret", "Skipped", "Stored", "Unreachable", "Upload", "Usage",
    "Webhook", "find_secrets", "namespace_for", "redact",
]  # fmt: skip
