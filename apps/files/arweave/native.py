"""Format-2 transactions, sent to a node or gateway. One id is only ever charged once."""

from collections.abc import Callable, Mapping

import httpx

from apps.files.arweave.backend import QUICK_TIMEOUT_SECS, TIMEOUT, PinRejected, Seen, Signed, parse_winston, talking_to
from apps.files.arweave.chunks import CHUNK_BYTES, chunked
from apps.files.arweave.signing import sign_transaction
from apps.files.arweave.wallet import Wallet, to_base64url

SERVICE = "The Arweave gateway"
# An anchor is good for 50 blocks. The rest allows for a fork, and for a gateway whose index lags its height.
LAPSED_AFTER_BLOCKS = 80


class NativeBackend:
    charges_each_send = False

    def __init__(self, gateway: str, confirmations: int) -> None:
        self.gateway = gateway
        self.confirmations = confirmations

    def _get(self, path: str) -> httpx.Response:
        return httpx.get(f"{self.gateway}/{path}", timeout=QUICK_TIMEOUT_SECS).raise_for_status()

    def _height(self) -> int:
        return int(self._get("info").json()["height"])

    def price(self, size: int) -> int:
        with talking_to(SERVICE):
            return parse_winston(self._get(f"price/{size}").text)

    def sign(self, wallet: Wallet, data: bytes, tags: Mapping[str, str], price: int) -> Signed:
        with talking_to(SERVICE):
            anchor = self._get("tx_anchor").text.strip()
            header = sign_transaction(wallet, data, tags, anchor=anchor, reward=price)
            return Signed(header["id"], {"header": header, "height": self._height()})

    def status(self, tx_id: str) -> tuple[Seen, int]:
        with talking_to(SERVICE):
            reply = httpx.get(f"{self.gateway}/tx/{tx_id}/status", timeout=TIMEOUT)
            if reply.status_code == 404:
                return Seen.UNKNOWN, 0
            reply.raise_for_status()
            if reply.status_code == 202 or reply.text.strip() == "Pending":
                return Seen.PENDING, 0
            reported = int(reply.json()["number_of_confirmations"])
            count = min(max(reported, 0), 2**31 - 1)
            if count >= self.confirmations:
                return Seen.CONFIRMED, count
            return Seen.PENDING, count

    def has_lapsed(self, signed: Signed) -> bool:
        with talking_to(SERVICE):
            return self._height() > signed.envelope["height"] + LAPSED_AFTER_BLOCKS

    def send(self, signed: Signed, data: bytes) -> None:
        inline = to_base64url(data) if len(data) <= CHUNK_BYTES else ""
        with talking_to(SERVICE):
            reply = httpx.post(
                f"{self.gateway}/tx", json={**signed.envelope["header"], "data": inline}, timeout=TIMEOUT
            )
            # "Already have it" is among the things that a 400 can mean.
            if reply.is_client_error and reply.status_code not in (408, 429):
                if self.status(signed.tx_id)[0] is Seen.UNKNOWN:
                    raise PinRejected(
                        f"The gateway refused it ({reply.status_code} {reply.text[:200]}). Is the wallet funded?"
                    )
            else:
                reply.raise_for_status()

    def send_chunks(self, signed: Signed, data: bytes, first: int, on_sent: Callable[[int], None]) -> None:
        if len(data) <= CHUNK_BYTES:
            return
        header = signed.envelope["header"]
        with talking_to(SERVICE), httpx.Client(timeout=TIMEOUT) as client:
            _, chunks = chunked(data)
            for index, chunk in enumerate(chunks[first:], start=first):
                body = {
                    "data_root": header["data_root"],
                    "data_size": header["data_size"],
                    "data_path": to_base64url(chunk.proof),
                    "offset": str(chunk.end - 1),
                    "chunk": to_base64url(data[chunk.start : chunk.end]),
                }
                reply = client.post(f"{self.gateway}/chunk", json=body)
                # 303 is no redirect here: accepted, though this node may not keep it.
                if reply.status_code != 303:
                    reply.raise_for_status()
                on_sent(index + 1)
