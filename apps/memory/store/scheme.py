"""Which formula names new content. It can change, and what is stored keeps the CID that it has."""

from collections.abc import Collection

from django.conf import settings

from apps.common.sql import execute
from apps.memory.models import StoreFormat
from apps.protocol.cids import CidScheme

RECORD = """
INSERT INTO memory_storeformat AS old (id, cid_scheme, other_schemes) VALUES (1, %s, %s::varchar[])
ON CONFLICT (id) DO UPDATE SET cid_scheme = excluded.cid_scheme, other_schemes = ARRAY(
    SELECT unnest(old.other_schemes || old.cid_scheme || excluded.other_schemes) EXCEPT SELECT excluded.cid_scheme
)
"""


def cid_schemes(*, writing: Collection[CidScheme] | None = None) -> list[CidScheme]:
    """Return the scheme for new content, then the others that stored memories may have.

    A write passes `writing`, inside its transaction, with any schemes that its drafts insist on.
    """
    recorded = _recorded_schemes()
    names = [_scheme_for_new_content(recorded), *recorded, *(writing or ())]
    schemes = [CidScheme(name) for name in dict.fromkeys(names)]
    if writing is not None and schemes != recorded:
        execute(RECORD, [schemes[0].value, [scheme.value for scheme in schemes[1:]]])
    return schemes


def _recorded_schemes() -> list[str]:
    """Return the schemes that the database has on record, the one last used for new content first."""
    rows = execute("SELECT cid_scheme, other_schemes FROM memory_storeformat")
    if not rows:
        return []
    latest, others = rows[0]
    return [latest, *others]


def _scheme_for_new_content(recorded: list[str]) -> str:
    if settings.ENGRAM_CID_SCHEME:
        return settings.ENGRAM_CID_SCHEME
    if recorded:
        return recorded[0]
    # The subnet's validators challenge CIDs of the deployed scheme, so no other earns there.
    return CidScheme.DEPLOYED if settings.ENGRAM_SUBTENSOR_NETWORK else CidScheme.SPEC


def cid_scheme() -> CidScheme:
    """Return the scheme for new content."""
    return cid_schemes()[0]


def adopt_scheme(scheme: CidScheme) -> None:
    """Take on the scheme of an imported export, if this node is empty and its settings choose none."""
    if not (settings.ENGRAM_CID_SCHEME or settings.ENGRAM_SUBTENSOR_NETWORK):
        StoreFormat.objects.get_or_create(id=1, defaults={"cid_scheme": scheme})
