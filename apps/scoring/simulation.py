"""Small in-memory miners on loopback, honest and cheating, for the demonstration, the benchmark and tests."""

import asyncio
import hmac
import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from enum import StrEnum
from typing import Any

import numpy as np
from aiohttp import web
from bittensor_core import Keypair

from apps.protocol.cids import CidScheme, compute_cid
from apps.protocol.messages import DELETE_ENDPOINT, body_message
from apps.protocol.proofs import make_proof
from apps.protocol.signatures import is_signed
from apps.protocol.vectors import pack_vector, unit_vector, unpack_vector
from engram_client.cids import embedding_hash

LIAR_DELAY_SECS = 0.6
MAX_TRICKLED_REPLICAS = 2


class Behaviour(StrEnum):
    HONEST = "honest"
    TRICKLES = "takes only a few"
    KEEPS_MOST = "keeps 7 replicas in 10"
    INVENTS_A_CROWD = "invents a crowd"
    DROPS_DATA = "drops its data"
    KEEPS_HASHES = "keeps only hashes"
    LIES_ABOUT_LATENCY = "slow, reports 1 ms"
    # These two take their replicas first, or they would never be examined.
    HANGS = "hangs"
    SENDS_GARBAGE = "sends garbage"


class SimulatedMiner:
    """A miner that keeps its replicas in memory and follows one `Behaviour`.

    Unlike a default node, it hashes CIDs as the deployed software does and proves as the published protocol does.
    """

    scheme = CidScheme.DEPLOYED

    def __init__(self, behaviour: Behaviour = Behaviour.HONEST) -> None:
        self.behaviour = behaviour
        self.keypair = Keypair.create_from_seed(secrets.token_bytes(32))
        self.hotkey: str = self.keypair.ss58_address
        self.axon = ""
        self.offered = 0
        self.hashes: dict[str, str] = {}
        self.vectors: dict[str, bytes] = {}

    async def listen(self) -> None:
        """Start serving on a free loopback port, and set `axon` to it."""
        self.loop = asyncio.get_running_loop()
        self.runner = web.ServerRunner(web.Server(self.handle, handler_cancellation=True), shutdown_timeout=0.1)
        await self.runner.setup()
        await web.TCPSite(self.runner, "127.0.0.1", 0).start()
        self.axon = f"127.0.0.1:{self.runner.addresses[0][1]}"

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method == "GET":
            return self.page(request)
        body = await request.json()
        endpoint = request.path.removeprefix("/")
        if endpoint == "IngestSynapse":
            if self.behaviour is Behaviour.TRICKLES and len(self.hashes) >= MAX_TRICKLED_REPLICAS:
                return web.json_response({"error": "later"}, status=429)
            return web.json_response({"cid": self.store(body), "error": None})
        if self.behaviour is Behaviour.HANGS:
            await asyncio.Event().wait()
        if self.behaviour is Behaviour.SENDS_GARBAGE:
            return web.Response(body=secrets.token_bytes(1000))
        try:
            return web.json_response(await self.answer(endpoint, body))
        except KeyError:
            return web.json_response({"error": "unknown CID"}, status=404)

    def page(self, request: web.BaseRequest) -> web.Response:
        """Answer a GET request."""
        return web.json_response({"error": "it keeps no log"}, status=404)

    def store(self, body: dict[str, Any]) -> str:
        """Keep as much of an offered replica as this behaviour allows, and return its CID."""
        embedding = pack_vector(body["raw_embedding"], field="raw_embedding")
        cid = compute_cid(embedding, body["metadata"], body["model_version"], self.scheme)
        self.offered += 1
        is_dropped = self.behaviour is Behaviour.KEEPS_MOST and self.offered % 10 in (3, 6, 9)
        if self.behaviour is not Behaviour.DROPS_DATA and not is_dropped:
            self.hashes[cid] = embedding_hash(embedding)
            if self.behaviour is not Behaviour.KEEPS_HASHES:
                self.vectors[cid] = embedding
        return cid

    async def answer(self, endpoint: str, body: dict[str, Any]) -> dict[str, Any]:
        """Answer a challenge, an audit, a search or a delete. Raise KeyError for an unknown CID."""
        if endpoint == "ChallengeSynapse":
            digest = self.hashes[body["cid"]]
            proof = hmac.digest(bytes.fromhex(body["nonce_hex"]), digest.encode(), "sha256").hex()
            return {"embedding_hash": digest, "proof": proof}
        if endpoint == "RepairSynapse":
            return {"cid": body["cid"], "embedding": unpack_vector(self.vectors[body["cid"]]).tolist()}
        if endpoint == "QuerySynapse":
            if self.behaviour is Behaviour.LIES_ABOUT_LATENCY:
                await asyncio.sleep(LIAR_DELAY_SECS)
            if self.behaviour is Behaviour.INVENTS_A_CROWD:
                return {"results": [{"cid": f"v1::{secrets.token_hex(32)}"} for _ in range(body["top_k"])]}
            query = np.array(body["query_vector"])
            similarities = {cid: unit_vector(vector) @ query for cid, vector in self.vectors.items()}
            best = sorted(self.hashes, key=lambda cid: -similarities.get(cid, 0))[: body["top_k"]]
            return {"results": [{"cid": cid} for cid in best], "latency_ms": 1.0}
        cid = endpoint.removeprefix("retrieve/")
        del self.hashes[cid], self.vectors[cid]
        return {"deleted": True}


class DeployedMiner(SimulatedMiner):
    """An honest miner with the limits and formulas of the subnet's software, built with its Rust extension."""

    scheme = CidScheme.DEPLOYED_RUST

    def __init__(self, requests_per_minute: int = 100) -> None:
        super().__init__()
        self.requests_per_minute = requests_per_minute
        self.admitted_at: list[float] = []
        self.rate_limited: list[str] = []

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method != "GET":
            body = await request.json()
            endpoint = request.path.removeprefix("/")
            signed_as = DELETE_ENDPOINT if request.method == "DELETE" else endpoint
            if not is_signed(body_message(body["nonce"], signed_as, body), body["signature"], body["hotkey"]):
                return web.json_response({"error": "bad signature"}, status=401)
            if endpoint in ("IngestSynapse", "QuerySynapse", "ChallengeSynapse"):
                self.admitted_at = [at for at in self.admitted_at if at > time.time() - 60]
                if len(self.admitted_at) >= self.requests_per_minute:
                    self.rate_limited.append(endpoint)
                    return web.json_response({"error": "slow down"}, status=429)
                self.admitted_at.append(time.time())
        return await super().handle(request)

    async def answer(self, endpoint: str, body: dict[str, Any]) -> dict[str, Any]:
        if endpoint == "ChallengeSynapse":
            nonce = bytes.fromhex(body["nonce_hex"])
            validator_key = bytes.fromhex(body["validator_hotkey_hex"])
            return asdict(make_proof(self.vectors[body["cid"]], nonce, validator_key))
        if body.get("filter"):
            # The deployed software filters after the search, and on metadata alone.
            return {"results": []}
        return await super().answer(endpoint, body)


def near_copies(vectors: Sequence[Sequence[float]], count: int) -> list[dict[str, Any]]:
    """Return the ingest bodies that a stranger would store to push `vectors` out of every search.

    They are blends of those vectors, as the validator's queries are.
    """
    random = np.random.default_rng(0)
    units = np.array(vectors) / np.linalg.norm(vectors, axis=1, keepdims=True)
    blends = [random.dirichlet(np.ones(3)) @ random.choice(units, 3) for _ in range(count)]
    return [{"raw_embedding": blend.tolist(), "metadata": {}, "model_version": "v1"} for blend in blends]


@contextmanager
def serving(miners: Sequence[SimulatedMiner]) -> Iterator[None]:
    """Give each miner a port of its own, served from one background thread."""
    loop = asyncio.new_event_loop()

    async def start() -> None:
        for miner in miners:
            await miner.listen()

    async def stop() -> None:
        await asyncio.gather(*(miner.runner.cleanup() for miner in miners))

    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(start(), loop).result()
        yield
    finally:
        asyncio.run_coroutine_threadsafe(stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
