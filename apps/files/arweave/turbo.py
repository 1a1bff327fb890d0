"""Data items, sent to a Turbo bundler and paid from the wallet's Turbo credits."""

from collections.abc import Callable, Mapping

import httpx

from apps.files.arweave.backend import (
    QUICK_TIMEOUT_SECS,
    TIMEOUT,
    GatewayAway,
    PinRejected,
    Seen,
    Signed,
    parse_winston,
    talking_to,
)
from apps.files.arweave.signing import sign_data_item
from apps.files.arweave.wallet import Wallet, from_base64url, to_base64url

SERVICE = "Turbo"
HEADER_BYTES = 1300


class TurboBackend:
    # It charges again for an item that it has already finished, and its status can lag behind an upload.
    charges_each_send = True

    def __init__(self, upload_url: str, payment_url: str) -> None:
        self.upload_url = upload_url
        self.payment_url = payment_url

    def price(self, size: int) -> int:
        with talking_to(SERVICE), httpx.Client(timeout=QUICK_TIMEOUT_SECS) as client:
            info = client.get(f"{self.upload_url}/v1/info").raise_for_status().json()
            if size + HEADER_BYTES <= int(info["freeUploadLimitBytes"]):
                return 0
            quote = client.get(f"{self.payment_url}/v1/price/bytes/{size + HEADER_BYTES}").raise_for_status()
            return parse_winston(quote.json()["winc"])

    def sign(self, wallet: Wallet, data: bytes, tags: Mapping[str, str], price: int) -> Signed:
        tx_id, header = sign_data_item(wallet, data, tags)
        return Signed(tx_id, {"header": to_base64url(header)})

    def status(self, tx_id: str) -> tuple[Seen, int]:
        with talking_to(SERVICE):
            reply = httpx.get(f"{self.upload_url}/v1/tx/{tx_id}/status", timeout=TIMEOUT)
            if reply.status_code == 404:
                return Seen.UNKNOWN, 0
            status = reply.raise_for_status().json()["status"]
        if status == "FAILED":
            return Seen.LOST, 0
        if status == "FINALIZED":
            return Seen.CONFIRMED, 0
        # Turbo's own CONFIRMED means only that it has accepted the item.
        return Seen.PENDING, 0

    def has_lapsed(self, signed: Signed) -> bool:
        return False

    def send(self, signed: Signed, data: bytes) -> None:
        item = from_base64url(signed.envelope["header"]) + data
        headers = {"Content-Type": "application/octet-stream"}
        with talking_to(SERVICE):
            reply = httpx.post(f"{self.upload_url}/v1/tx/arweave", content=item, headers=headers, timeout=TIMEOUT)
            if reply.status_code == 402:
                raise PinRejected("The wallet has too few Turbo credits.")
            if reply.is_client_error and reply.status_code not in (408, 429):
                raise PinRejected(f"Turbo refused it ({reply.status_code} {reply.text[:200]}).")
            reply.raise_for_status()
            # A 202 has no receipt. It means that the same item is being uploaded right now.
            if reply.status_code == 200 and reply.json()["id"] != signed.tx_id:
                raise GatewayAway("Turbo's receipt is for another item.")

    def send_chunks(self, signed: Signed, data: bytes, first: int, on_sent: Callable[[int], None]) -> None:
        """Do nothing, since an item goes in one piece."""
