"""Risky settings. `check --deploy`, `doctor` and the dashboard all report these."""

from typing import Any

from django.conf import settings
from django.core.checks import Tags, Warning, register


@register(Tags.security, deploy=True)
def risky_settings(**kwargs: Any) -> list[Warning]:
    exposed, on_chain = not settings.ENGRAM_IS_PRIVATE, bool(settings.ENGRAM_SUBTENSOR_NETWORK)
    is_https = settings.ENGRAM_PUBLIC_URL.startswith("https:")
    risks = [
        (
            exposed and settings.ENGRAM_ANONYMOUS == "write",
            "Anyone who can reach this node can write to it.",
            "Set ENGRAM_ANONYMOUS to read or none.",
        ),
        (
            exposed and not is_https,
            "Keys and passwords may cross the network unencrypted.",
            "Put a TLS proxy in front, and set ENGRAM_PUBLIC_URL to its https address.",
        ),
        (
            is_https and not settings.ENGRAM_TRUSTED_PROXIES,
            "All callers share the proxy's address, and so its rate limits.",
            "Set ENGRAM_TRUSTED_PROXIES.",
        ),
        (
            on_chain and settings.ENGRAM_ALLOW_PRIVATE_PEERS,
            "Any miner can point this node at its own private network.",
            "Unset ENGRAM_ALLOW_PRIVATE_PEERS.",
        ),
        (
            on_chain and settings.ENGRAM_METAGRAPH_MAX_AGE_SECS == 0,
            "A snapshot of any age is trusted.",
            "Unset ENGRAM_METAGRAPH_MAX_AGE_SECS.",
        ),
        (
            settings.ENGRAM_VALIDATOR and settings.ENGRAM_AUDITS_PER_ROUND == 0,
            "A miner that keeps only hashes passes every challenge.",
            "Unset ENGRAM_AUDITS_PER_ROUND.",
        ),
        (
            bool(misspelt := settings.ENGRAM_MISSPELT_SETTINGS),
            f"There is no setting {', '.join(misspelt)}.",
            f"Did you mean {', '.join(misspelt.values())}?",
        ),
    ]
    return [
        Warning(message, hint=hint, id=f"engram.W{number:03}")
        for number, (applies, message, hint) in enumerate(risks, start=1)
        if applies
    ]
