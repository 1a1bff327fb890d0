"""Risky settings. `check --deploy`, `doctor` and the dashboard all report these."""

from typing import Any

from django.conf import settings
from django.core.checks import Tags, Warning, register


@register(Tags.security, deploy=True)
def risky_settings(**kwargs: Any) -> list[Warning]:
    """Return a warning for each setting that is risky on this node."""
    is_exposed = not settings.ENGRAM_IS_PRIVATE
    is_on_chain = bool(settings.ENGRAM_SUBTENSOR_NETWORK)
    is_https = settings.ENGRAM_PUBLIC_URL.startswith("https:")
    misspelt = settings.ENGRAM_MISSPELT_SETTINGS
    warnings = []

    def warn(check_id: str, message: str, hint: str) -> None:
        warnings.append(Warning(message, hint=hint, id=check_id))

    if is_exposed and settings.ENGRAM_ANONYMOUS == "write":
        warn("engram.W001", "Anyone who can reach this node can write to it.", "Set ENGRAM_ANONYMOUS to read or none.")
    if is_exposed and not is_https:
        warn(
            "engram.W002",
            "Keys and passwords may cross the network unencrypted.",
            "Put a TLS proxy in front, and set ENGRAM_PUBLIC_URL to its https address.",
        )
    if is_https and not settings.ENGRAM_TRUSTED_PROXIES:
        warn(
            "engram.W003",
            "All callers share the proxy's address, and so its rate limits.",
            "Set ENGRAM_TRUSTED_PROXIES.",
        )
    if is_on_chain and settings.ENGRAM_ALLOW_PRIVATE_PEERS:
        warn(
            "engram.W004",
            "Any miner can point this node at its own private network.",
            "Unset ENGRAM_ALLOW_PRIVATE_PEERS.",
        )
    if is_on_chain and settings.ENGRAM_METAGRAPH_MAX_AGE_SECS == 0:
        warn("engram.W005", "A snapshot of any age is trusted.", "Unset ENGRAM_METAGRAPH_MAX_AGE_SECS.")
    if settings.ENGRAM_VALIDATOR and settings.ENGRAM_AUDITS_PER_ROUND == 0:
        warn("engram.W006", "A miner that keeps only hashes passes every challenge.", "Unset ENGRAM_AUDITS_PER_ROUND.")
    if misspelt:
        warn(
            "engram.W007",
            f"There is no setting {', '.join(misspelt)}.",
            f"Did you mean {', '.join(misspelt.values())}?",
        )
    return warnings
