"""The ledger that the operator edits."""

from collections.abc import Collection, Mapping

from apps.chain import editing
from apps.chain.backends.base import Commitment, Neuron, Receipt
from apps.chain.models import Entry, LocalCommitment
from apps.chain.standing import current_block
from apps.protocol.signatures import Signer, canonical_hotkey


class LocalLedger:
    def block(self) -> int:
        return current_block()

    def metagraph(self) -> list[Neuron]:
        rows = Entry.objects.registered().order_by("uid").values_list("hotkey", "uid", "validator_permit", "axon")
        return [Neuron(hotkey, uid or 0, permit, axon) for hotkey, uid, permit, axon in rows]

    def stakes_tao(self, hotkeys: Collection[str]) -> dict[str, float]:
        known = dict(Entry.objects.current().filter(hotkey__in=hotkeys).values_list("hotkey", "stake_tao"))
        return {hotkey: known.get(hotkey) or 0.0 for hotkey in hotkeys}

    def commitment(self, hotkey: str) -> Commitment | None:
        row = LocalCommitment.objects.filter(hotkey=hotkey).first()
        return Commitment(row.data, row.block) if row else None

    def commit(self, signer: Signer, data: str) -> Receipt:
        hotkey = canonical_hotkey(signer.ss58_address)
        block = editing.record_commitment(f"hotkey:{hotkey}", hotkey=hotkey, data=data)
        return Receipt(True, f"Recorded on the local ledger at block {block}.")

    def set_weights(self, signer: Signer, weights: Mapping[int, float]) -> Receipt:
        block = editing.record_weights(hotkey=canonical_hotkey(signer.ss58_address), weights=weights)
        return Receipt(True, f"Recorded on the local ledger at block {block}.")

    def serve_axon(self, signer: Signer, host: str, port: int) -> Receipt:
        entry = editing.set_entry("operator", hotkey=signer.ss58_address, axon=editing.join_axon(host, port))
        return Receipt(True, f"Recorded on the local ledger as uid {entry.uid}.")
