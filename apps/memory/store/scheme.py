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
    """The scheme for new content, then the others that stored memories may have.

    A write passes `writing`, inside its transaction, with any schemes that its drafts insist on.
    """
    rows = execute("SELECT cid_scheme, other_schemes FROM memory_storeformat")
    recorded = [rows[0][0], *rows[0][1]] if rows else []
    # The subnet's validators challenge CIDs of the deployed scheme, so no other earns there.
    default = CidScheme.DEPLOYED if settings.ENGRAM_SUBTENSOR_NETWORK else CidScheme.SPEC
    chosen = settings.ENGRAM_CID_SCHEME or next(iter(recorded), default)
    schemes = list(map(CidScheme, dict.fromkeys([chosen, *recorded, *(writing or ())])))
    if writing is not None and schemes != recorded:
        execute(RECORD, [schemes[0].value, [scheme.value for scheme in schemes[1:]]])
    return schemes


def cid_scheme() -> CidScheme:
    return cid_schemes()[0]


def adopt_scheme(scheme: CidScheme) -> None:
    """For an import: an empty node that has no reason to choose goes on as the exporting node did."""
    if not (settings.ENGRAM_CID_SCHEME or settings.ENGRAM_SUBTENSOR_NETWORK):
        StoreFormat.objects.get_or_create(id=1, defaults={"cid_scheme": scheme})
