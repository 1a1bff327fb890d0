from typing import Annotated, Any, Self

from django.conf import settings
from django.http import HttpResponse
from pydantic import BaseModel, Field, SkipValidation, model_validator
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.common.inputs import Text
from apps.keys.access import NamespaceClaim, open_space
from apps.keys.identity import Body
from apps.keys.models import Right
from apps.keys.resources.base import Resource, documented
from apps.memory.deleting import deletable, delete_memories
from apps.memory.ingesting import ingest_many, warning_headers
from apps.memory.inputs import Filter, MemoryInput, parse_item
from apps.memory.models import Memory
from apps.memory.schemas import IngestReply
from apps.memory.search.selection import Selection
from apps.memory.storing import Stored
from apps.protocol.errors import EngramError, InvalidInput, TooLarge


class Batch(NamespaceClaim):
    # Checked one by one, so that a bad item fails alone.
    items: list[Annotated[MemoryInput, SkipValidation]]


class BatchReply(BaseModel):
    results: list[IngestReply]


class Deletion(NamespaceClaim):
    filter: Filter | None = None
    cids: list[Text] | None = None
    dry_run: bool = False

    @model_validator(mode="after")
    def _selects_something(self) -> Self:
        if not self.filter and self.cids is None:
            raise InvalidInput("Say what to delete, with a filter that is not empty or with cids.")
        return self


class DeletionReply(BaseModel):
    deleted: int = Field(description="Matches that the caller may delete. Others are left alone.")
    dry_run: bool


def _check_batch_size(items: list[Any]) -> None:
    if len(items) > settings.ENGRAM_MAX_BATCH_ITEMS:
        raise TooLarge(
            f"The batch has {len(items)} items, and the limit is {settings.ENGRAM_MAX_BATCH_ITEMS} "
            "(ENGRAM_MAX_BATCH_ITEMS). Send several.",
            code="batch_too_large",
        )


def _outcome(outcome: Stored | EngramError) -> dict[str, Any]:
    if isinstance(outcome, EngramError):
        return {"cid": None, "error": outcome.message, "code": outcome.code, "warnings": []}
    return {"cid": outcome.cid, "error": None, "code": None, "warnings": outcome.warnings}


class Memories(Resource):
    holds = Body.MEMORIES
    guard_group = "ingest"

    @documented("Store a batch", BatchReply, body=Batch)
    def post(self, request: Request) -> HttpResponse:
        batch = self.body(Batch)
        _check_batch_size(batch.items)
        items = [parse_item(fields, batch.namespace) for fields in batch.items]
        outcomes = ingest_many(self.caller, self.claim(batch.namespace, batch.namespace_key), items)
        return json_reply({"results": list(map(_outcome, outcomes))}, headers=warning_headers(outcomes))


class MemoryDeletion(Resource):
    holds = Body.MEMORIES
    guard_group = "ingest"

    @documented("Delete by filter or CID", DeletionReply, body=Deletion)
    def post(self, request: Request) -> HttpResponse:
        wanted = self.body(Deletion)
        space = open_space(self.caller, self.claim(wanted.namespace, wanted.namespace_key), Right.WRITE)
        matches = Memory.objects.within(Selection(space.namespace, wanted.filter))
        if space.namespace is None:
            # Unlike a search, a sweeping delete never reaches into a namespace that it did not name.
            matches = matches.filter(namespace=None)
        if wanted.cids is not None:
            _check_batch_size(wanted.cids)
            matches = matches.filter(cid__in=wanted.cids)
        matches = deletable(matches, self.caller, space)
        deleted = matches.count() if wanted.dry_run else delete_memories(matches, actor=self.caller.principal)
        return json_reply({"deleted": deleted, "dry_run": wanted.dry_run})
