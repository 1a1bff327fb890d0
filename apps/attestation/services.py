"""Attesting a namespace, withdrawing that, and reading what has been attested."""

import time
from dataclasses import replace

from django.conf import settings
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.attestation.models import NamespaceAttestation, Outcome, SourceDecision, TierChange
from apps.attestation.schemas import AttestationClaim, DecisionQuery
from apps.attestation.stakes import key_authority, record_tier, remove_attestation
from apps.attestation.tiers import current_tier
from apps.chain.refreshing import follow
from apps.chain.standing import is_stale, standing_of
from apps.common.paging import newest_first
from apps.keys import actions, audit, gate
from apps.keys.callers import OPERATOR, Caller
from apps.keys.claiming import insert_namespace
from apps.keys.credentials.sessions import hotkey_caller
from apps.keys.credentials.signed import use_once
from apps.keys.models import Ban, Namespace
from apps.keys.schemas import NewNamespace, check_name
from apps.protocol.errors import Forbidden, NotAuthenticated, NotFound
from apps.protocol.signatures import canonical_hotkey, is_signed, signature_bytes
from apps.protocol.trust import ATTESTATION_WINDOW_SECS, attestation_message


def attest(caller: Caller, claim: AttestationClaim) -> NamespaceAttestation:
    """Put a hotkey's stake behind a namespace. An unused name becomes the hotkey's."""
    name = check_name(claim.namespace)
    hotkey = canonical_hotkey(claim.owner_hotkey)
    _check_signature(claim)
    signer = _signer(caller, hotkey)
    if settings.ENGRAM_REQUIRE_RECEIVER and caller.hotkey != hotkey:
        raise NotAuthenticated("This node also wants the request signed by owner_hotkey (ENGRAM_REQUIRE_RECEIVER).")
    gate.admit(caller, actions.ATTEST)
    namespace = Namespace.named(name)
    if namespace is None:
        _admit_claim(caller, signer, with_key=claim.namespace_key is not None)
    else:
        space = gate.space_of(replace(caller, namespace_hotkey=hotkey), namespace, claim.namespace_key)
        if not space.allows(actions.MANAGE_ATTESTATION):
            raise Forbidden(
                "Only its owner, its namespace_key or a manage grant can attest this namespace. "
                f"Its owner or an admin can grant hotkey:{hotkey} the right to manage it.",
                code="namespace_denied",
            )
    return _record(claim, hotkey, namespace, signer, caller)


def withdraw(caller: Caller, name: str, key: str | None = None) -> None:
    """Take the stake back out. The hotkey that attested always may, and so may whoever manages the namespace."""
    gate.admit(caller, actions.WITHDRAW_ATTESTATION)
    attestation = _attestation_of(name)
    if attestation is None:
        raise NotFound("That namespace is not attested.", code="not_attested")
    is_attester = caller.hotkey == attestation.owner_hotkey
    if not (is_attester or gate.space_of(caller, attestation.namespace, key).allows(actions.MANAGE_ATTESTATION)):
        raise Forbidden("Only the attesting hotkey or the namespace's manager can withdraw.", code="namespace_denied")
    remove_attestation(attestation, actor=caller.principal)


def get_attestation(caller: Caller, name: str) -> NamespaceAttestation | None:
    """Return a namespace's attestation. These are public, also those of private namespaces."""
    gate.admit(caller, actions.READ_OPEN_RECORDS)
    return _attestation_of(name)


def tier_history(caller: Caller, name: str) -> QuerySet[TierChange]:
    gate.admit(caller, actions.READ_OPEN_RECORDS)
    return TierChange.objects.filter(namespace__name=name).order_by("-pk")


def read_decisions(caller: Caller, query: DecisionQuery) -> tuple[list[SourceDecision], str | None]:
    """Return a page of source attestation's decisions, newest first, and the cursor of the next page."""
    gate.admit(caller, actions.READ_SOURCE_DECISIONS)
    wanted = query.model_dump(include={"key_id", "outcome"}, exclude_none=True)
    decisions = SourceDecision.objects.filter(query.period("ts"), **wanted)
    if query.attested is not None:
        outcomes = [Outcome.ATTESTED] if query.attested else [Outcome.WARNED, Outcome.REFUSED]
        decisions = decisions.filter(outcome__in=outcomes)
    return newest_first(decisions, query)


def _attestation_of(name: str) -> NamespaceAttestation | None:
    return NamespaceAttestation.objects.filter(namespace__name=name).select_related("namespace").first()


def _check_signature(claim: AttestationClaim) -> None:
    if abs(time.time_ns() // 10**6 - claim.timestamp_ms) > ATTESTATION_WINDOW_SECS * 1000:
        raise NotAuthenticated(
            f"timestamp_ms is more than {ATTESTATION_WINDOW_SECS} s from this node's clock. Sign a new attestation.",
            code="attestation_expired",
        )
    if not is_signed(attestation_message(claim.namespace, claim.timestamp_ms), claim.signature, claim.owner_hotkey):
        raise NotAuthenticated("The signature is not owner_hotkey's over this attestation.", code="invalid_signature")


def _signer(caller: Caller, hotkey: str) -> Caller:
    """Return the attesting hotkey as a caller. The operator attests with any wallet that is not banned."""
    if caller.principal == OPERATOR.principal and not Ban.applies_to(hotkey):
        return Caller(f"hotkey:{hotkey}", hotkey=hotkey)
    return hotkey_caller(hotkey)


def _admit_claim(caller: Caller, signer: Caller, *, with_key: bool) -> None:
    """Check the right to claim an unused name. It is a place to write, so that takes the right to write here."""
    if caller.is_named:
        return
    if settings.ENGRAM_ANONYMOUS == "write" and not with_key:
        gate.admit(signer, actions.CLAIM_BY_ATTESTING_ON_OPEN_NODE)
    else:
        gate.admit(signer, actions.CLAIM_BY_ATTESTING)


@transaction.atomic
def _record(
    claim: AttestationClaim, hotkey: str, namespace: Namespace | None, signer: Caller, caller: Caller
) -> NamespaceAttestation:
    if namespace is None:
        namespace = insert_namespace(signer, NewNamespace(name=claim.namespace, namespace_key=claim.namespace_key))
    namespace.lock_against_deletion(exclusively=True)
    until = claim.timestamp_ms / 1000 + ATTESTATION_WINDOW_SECS + 1
    if not use_once(hotkey, attestation_message(claim.namespace, claim.timestamp_ms), until):
        raise NotAuthenticated("This attestation has been used already. Sign a new one.", code="attestation_replayed")
    attestation, _ = NamespaceAttestation.objects.update_or_create(
        namespace=namespace,
        defaults={
            "owner_hotkey": hotkey,
            "authority": _authority(caller, namespace, with_key=claim.namespace_key is not None),
            "signature": "0x" + signature_bytes(claim.signature).hex(),
            "timestamp_ms": claim.timestamp_ms,
            "attested_at": timezone.now(),
            "stake_tao": standing_of(hotkey).stake_tao or 0.0,
        },
    )
    follow([hotkey], always=True)
    record_tier(attestation, current_tier(attestation.stake_tao, stale=is_stale()), "attested")
    audit.record(signer.principal, "namespace.attested", namespace.name, hotkey=hotkey)
    return attestation


def _authority(caller: Caller, namespace: Namespace, *, with_key: bool) -> str:
    if with_key:
        return key_authority(namespace)
    return OPERATOR.principal if caller.is_admin else caller.principal
