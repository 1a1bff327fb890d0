"""Memories, as /v1 routes."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.common.http import json_body, json_reply
from apps.keys.api.base import Resource, documented
from apps.keys.api.identity import BodyKind
from apps.memory.api.outcomes import ignored_fields, ingest_reply, validation_reply, warning_headers
from apps.memory.records import record_with_receipt
from apps.memory.schemas.replies import (
    BatchReply,
    DeletionReply,
    LookupReply,
    ReceiptReply,
    SearchReply,
    ValuesReply,
    VersionsReply,
)
from apps.memory.schemas.requests import (
    Batch,
    Deletion,
    HistoryQuery,
    IngestRequest,
    Lookup,
    ReceiptQuery,
    SearchRequest,
    ValuesRequest,
)
from apps.memory.services.deleting import delete_matching
from apps.memory.services.reading import get_by_cid, get_history, get_memories, list_values
from apps.memory.services.searching import search
from apps.memory.services.writing import ingest_batch, validate_batch


class Memories(Resource):
    body_kind = BodyKind.NAMES_A_NAMESPACE

    @documented("Store a batch", BatchReply, body=Batch)
    def post(self, request: Request) -> HttpResponse:
        """Up to 500 by default. It answers for each item in order, and a bad item fails alone."""
        batch = self.body(Batch)
        claim = self.claim(batch.namespace, batch.namespace_key)
        warnings = ignored_fields(json_body(self.django_request), Batch.model_fields)
        if batch.validate_only:
            errors = validate_batch(self.caller, claim, batch.items)
            return json_reply(BatchReply(results=list(map(validation_reply, errors)), warnings=warnings))
        outcomes = ingest_batch(self.caller, claim, batch.items)
        results = list(map(ingest_reply, outcomes))
        for result, item in zip(results, batch.items, strict=True):
            if isinstance(item, dict):
                # On each result too, because that is where existing clients look.
                result.warnings += warnings + ignored_fields(item, IngestRequest.model_fields)
        return json_reply(BatchReply(results=results, warnings=warnings), headers=warning_headers(outcomes))


class MemoryDeletion(Resource):
    body_kind = BodyKind.NAMES_A_NAMESPACE

    @documented("Delete by filter or CID", DeletionReply, body=Deletion)
    def post(self, request: Request) -> HttpResponse:
        """Deletes what matches all of `ids`, `keys`, `cids` and `filter`, of which one is enough."""
        wanted = self.body(Deletion)
        return json_reply(delete_matching(self.caller, self.claim(wanted.namespace, wanted.namespace_key), wanted))


class MemoryLookup(Resource):
    body_kind = BodyKind.NAMES_A_NAMESPACE

    @documented("Get by key or CID", LookupReply, body=Lookup)
    def post(self, request: Request) -> HttpResponse:
        """Gives the current versions of keys or CIDs, or the entries that have the given ids."""
        wanted = self.body(Lookup)
        records = get_memories(self.caller, self.claim(wanted.namespace, wanted.namespace_key), wanted)
        return json_reply(LookupReply(results=records))


class MetadataValues(Resource):
    body_kind = BodyKind.NAMES_A_NAMESPACE

    @documented("List the values of a metadata key", ValuesReply, body=ValuesRequest)
    def post(self, request: Request) -> HttpResponse:
        wanted = self.body(ValuesRequest)
        return json_reply(list_values(self.caller, self.claim(wanted.namespace, wanted.namespace_key), wanted))


class MemoryHistory(Resource):
    @documented("Get the versions of a key", VersionsReply, query=HistoryQuery)
    def get(self, request: Request) -> HttpResponse:
        """The newest comes first."""
        query = self.query(HistoryQuery)
        return json_reply(get_history(self.caller, self.claim(query.namespace), query))


class Search(Resource):
    @documented("Search", SearchReply, body=SearchRequest)
    def post(self, request: Request) -> HttpResponse:
        """The best search that the node has: by meaning and by keywords, and then reranked."""
        wanted = self.body(SearchRequest)
        wanted.namespace_key = self.claim(None, wanted.namespace_key).namespace_key
        return json_reply(search(self.caller, wanted))


class MemoryReceipt(Resource):
    @documented("Get a memory with its receipt", ReceiptReply, query=ReceiptQuery)
    def get(self, request: Request, cid: str) -> HttpResponse:
        query = self.query(ReceiptQuery)
        row = get_by_cid(self.caller, self.claim(query.namespace), cid, **query.model_dump(exclude={"namespace"}))
        return json_reply(record_with_receipt(row))
