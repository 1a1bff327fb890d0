"""The checkpoint file: JSON Lines, a header and then one public memory a line."""

import base64
import json
import secrets
import tempfile
from dataclasses import dataclass
from typing import IO

from django.conf import settings
from django.core.files import File
from django.core.files.storage import default_storage

from apps.chain.wallet import node_hotkey
from apps.common.files import sha256_of
from apps.memory.models import Memory
from apps.protocol.cids import is_cid_of
from apps.protocol.constants import EMBEDDING_DIM
from apps.protocol.errors import EngramError, InvalidInput
from apps.protocol.jsontext import parse_json
from apps.scoring.models import Checkpoint
from apps.scoring.peers.examination import HeldMemory

FORMAT = {"format": "engram-checkpoint", "version": 1}
MAX_LINE_BYTES = 2**20
SAMPLE_SIZE = 10


def write_checkpoint() -> Checkpoint:
    """Write every public memory to a new checkpoint file, and record it."""
    checkpoint = Checkpoint(memories=0)
    public = Memory.objects.held().filter(namespace=None).order_by("cid")
    rows = public.values_list("cid", "embedding__exact", "metadata_json", "model_version")
    with tempfile.TemporaryFile() as file:
        file.write(json.dumps({**FORMAT, "hotkey": node_hotkey()}).encode() + b"\n")
        for cid, exact, metadata, version in rows.iterator():
            line = {
                "cid": cid,
                "embedding": base64.b64encode(exact).decode(),
                "metadata": json.loads(metadata),
                "model_version": version,
            }
            file.write(json.dumps(line).encode() + b"\n")
            checkpoint.memories += 1
        checkpoint.sha256 = sha256_of(file)
        checkpoint.file.name = default_storage.save(f"checkpoints/{checkpoint.pk.hex}", File(file))
    checkpoint.save(force_insert=True)
    return checkpoint


@dataclass(frozen=True)
class CheckpointSummary:
    """The number of memories in a checkpoint, and a sample of them."""

    memories: int
    sample: list[HeldMemory]


def read_checkpoint(file: IO[bytes], hotkey: str) -> CheckpointSummary:
    """Recompute every CID, and draw an even sample, in constant memory."""
    lines = iter(lambda: file.readline(MAX_LINE_BYTES), b"")
    count = 0
    previous_cid = ""
    sample: list[HeldMemory] = []
    try:
        if parse_json(next(lines, b""), max_depth=2) != {**FORMAT, "hotkey": hotkey}:
            raise InvalidInput(f"it is not the header of a version {FORMAT['version']} checkpoint of this hotkey")
        for count, line in enumerate(lines, start=1):
            held = _parse_memory(line)
            # The CIDs must ascend, so that no memory can be counted twice.
            if held.cid <= previous_cid:
                raise InvalidInput("its CID is repeated or out of order")
            previous_cid = held.cid
            if len(sample) < SAMPLE_SIZE:
                sample.append(held)
            else:
                # Reservoir sampling gives every line the same chance.
                slot = secrets.randbelow(count)
                if slot < SAMPLE_SIZE:
                    sample[slot] = held
    except EngramError as error:
        raise InvalidInput(f"Line {count + 1}: {error.message}", code="invalid_checkpoint") from error
    if not count:
        raise InvalidInput("The checkpoint holds no memory.", code="invalid_checkpoint")
    return CheckpointSummary(count, sample)


def _parse_memory(line: bytes) -> HeldMemory:
    record = parse_json(line, max_depth=settings.ENGRAM_MAX_JSON_DEPTH)
    try:
        embedding = base64.b64decode(record["embedding"], validate=True)
        metadata = {**record["metadata"]}  # raises TypeError unless it is an object
        cid_matches = is_cid_of(record["cid"], embedding, metadata, record["model_version"])
    except (LookupError, TypeError, ValueError):
        raise InvalidInput("it is not a memory") from None
    if len(embedding) != EMBEDDING_DIM * 4 or not cid_matches:
        raise InvalidInput("its CID does not recompute")
    return HeldMemory(record["cid"], embedding)
