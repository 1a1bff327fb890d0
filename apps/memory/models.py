import json
from datetime import datetime
from typing import Any

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models import Exists, F, Func, OuterRef, Q
from django.db.models.functions import Coalesce, Length, Now
from django.db.models.lookups import Exact
from django.utils import timezone
from pgvector.django import HalfVectorField, HnswIndex

from apps.common import ids
from apps.common.zones import at_offset
from apps.protocol.cids import CidScheme
from apps.protocol.constants import EMBEDDING_DIM
from apps.receipts.models import Act

MAX_KEY_CHARS = 512
IS_CURRENT_NOTE = Q(thread="", upload_id=None, superseded_at=None)
VECTOR_INDEX = HnswIndex(name="embedding_hnsw", fields=["unit"], opclasses=["halfvec_ip_ops"], m=24, ef_construction=48)


class Embedding(models.Model):
    """A vector, stored once however many memories share it. Copies in an HNSW graph form a knot that traps searches."""

    id = models.UUIDField(primary_key=True, help_text="The first half of the SHA-256 of `exact`.")
    exact = models.BinaryField(help_text="The float32 bytes that CIDs and proofs hash.")
    unit = HalfVectorField(dimensions=EMBEDDING_DIM, help_text="The normalised copy that search reads.")

    class Meta:
        indexes = [VECTOR_INDEX]
        constraints = [
            models.CheckConstraint(name="embedding_is_whole", condition=Exact(Length("exact"), EMBEDDING_DIM * 4)),
        ]

    def __str__(self) -> str:
        return self.id.hex


class MemoryQuerySet(models.QuerySet["Memory"]):
    def held(self) -> "MemoryQuerySet":
        """Keep those that a live entry holds, whether or not that is the current version of its key."""
        return self.filter(Exists(Entry.objects.live().filter(memory=OuterRef("pk"))))


class Memory(models.Model):
    """Content, named by its CID. It is kept while any entry holds it."""

    cid = models.CharField("CID", max_length=68, db_collation="C")
    namespace = models.ForeignKey(
        "keys.Namespace", models.PROTECT, null=True, blank=True, db_index=False, related_name="memories"
    )
    embedding = models.ForeignKey(Embedding, models.DO_NOTHING, related_name="memories")
    text = models.TextField(null=True, blank=True)  # noqa: DJ001 - null: none was sent, or no writer keeps it
    text_sha256 = models.BinaryField(null=True, help_text="Tells texts apart even when they are not kept.")
    term_count = models.PositiveIntegerField(default=0, help_text="The length of the kept text, for BM25.")
    # jsonb reorders keys and respells numbers, which would change the CID, so the text is the original.
    metadata_json = models.TextField()
    attributes = models.JSONField(help_text="The metadata again, for filters.")
    model_version = models.CharField(max_length=64)
    indexed_as = models.CharField(
        max_length=250, db_collation="C", db_default="0/english/", help_text="See IndexSettings."
    )
    vector_fits_text = models.BooleanField(null=True, help_text="Checked for entries whose vector's maker is unknown.")

    objects = MemoryQuerySet.as_manager()

    class Meta:
        verbose_name_plural = "memories"
        constraints = [
            models.UniqueConstraint(
                name="memory_cid_once_per_space", fields=["cid", "namespace"], nulls_distinct=False
            ),
            models.CheckConstraint(name="memory_cid_well_formed", condition=Q(cid__startswith="v1::")),
        ]
        indexes = [
            models.Index(name="memory_by_space", fields=["namespace", "id"]),
            models.Index(
                Coalesce("namespace", 0, output_field=models.BigIntegerField()),
                F("indexed_as"),
                name="memory_by_recipe",
            ),
            # Without a pending list, no single write pays for flushing it.
            GinIndex(name="memory_by_metadata", fields=["attributes"], opclasses=["jsonb_path_ops"], fastupdate=False),
        ]

    def __str__(self) -> str:
        return self.cid

    @property
    def metadata(self) -> dict[str, Any]:
        return json.loads(self.metadata_json)


class Window(models.Model):
    """A stretch of a memory's text, with a vector for search alone. It can always be made again."""

    memory = models.ForeignKey(Memory, models.DO_NOTHING, related_name="windows")
    space = models.BigIntegerField(help_text="The namespace's id, or 0 for the public space.")
    model = models.CharField(max_length=200)
    start = models.PositiveIntegerField()
    stop = models.PositiveIntegerField()
    vector = HalfVectorField()

    class Meta:
        indexes = [models.Index(name="window_by_space", fields=["model", "space"])]

    def __str__(self) -> str:
        return f"Characters {self.start} to {self.stop}"


class TokenSigns(models.Model):
    """A message's words as the model sees them, for matching word by word. It can always be made again."""

    memory = models.OneToOneField(Memory, models.DO_NOTHING, primary_key=True)
    token_signs = models.BinaryField()

    class Meta:
        db_table = "memory_wording"

    def __str__(self) -> str:
        return f"The token signs of memory {self.pk}"


class VectorMaker(models.TextChoices):
    COMPUTED = "computed"
    SUPPLIED = "supplied"
    UNKNOWN = "unknown"


class EntryQuerySet(models.QuerySet["Entry"]):
    def expired(self) -> "EntryQuerySet":
        return self.filter(expires_at__lte=Now())

    def unexpired(self) -> "EntryQuerySet":
        return self.filter(Q(expires_at=None) | Q(expires_at__gt=Now()))

    def live(self) -> "EntryQuerySet":
        """Keep those that a read can see, as current versions or as history."""
        return self.unexpired().filter(trashed_at=None, is_staged=False)

    def only_in_trash(self) -> "EntryQuerySet":
        """Keep those in the trash whose memory no live entry holds."""
        is_held = Exists(Entry.objects.live().filter(memory=OuterRef("memory")))
        return self.filter(~is_held, trashed_at__isnull=False)

    def with_content(self) -> "EntryQuerySet":
        return self.select_related("memory", "namespace").defer("memory__attributes")


class Entry(models.Model):
    """One writer's act of storing a memory, as one version of a key. Several writers can hold the same version."""

    memory = models.ForeignKey(Memory, models.DO_NOTHING, db_index=False, related_name="entries")
    namespace = models.ForeignKey("keys.Namespace", models.PROTECT, null=True, db_index=False, related_name="entries")
    key = models.CharField(max_length=MAX_KEY_CHARS, db_collation="C")
    version = models.PositiveIntegerField()
    writer = models.CharField(max_length=200)
    source = models.CharField(max_length=512, blank=True)
    attested = models.BooleanField(null=True)
    origin = models.JSONField(null=True, help_text="If it was imported: the first node, and whether that attested it.")
    keeps_text = models.BooleanField(help_text="False if the writer sent only a vector, or asked not to keep the text.")
    vector = models.CharField(
        max_length=8, choices=VectorMaker, db_default="unknown", help_text="Whether this node embedded it."
    )
    signature = models.TextField(blank=True, db_default="", help_text="The writer's own, as JSON. See signs_memory.")
    upload_id = models.UUIDField(null=True, help_text="The upload that it is a passage of.")
    thread = models.CharField(max_length=MAX_KEY_CHARS, blank=True, db_collation="C")
    speaker = models.CharField(max_length=200, blank=True)
    position = models.BigIntegerField(null=True, help_text="In its thread, if not its id: a correction stays in place.")
    created_at = models.DateTimeField()
    occurred_at = models.DateTimeField()
    occurred_offset = models.IntegerField(null=True, help_text="Seconds ahead of UTC, if the writer gave an offset.")
    expires_at = models.DateTimeField(null=True)
    superseded_at = models.DateTimeField(null=True)
    is_withdrawn = models.BooleanField(
        default=False, db_default=False, help_text="Its own writer or a revert superseded it, so no delete uncovers it."
    )
    is_staged = models.BooleanField(
        default=False, db_default=False, help_text="A passage that is hidden until its file has been read to the end."
    )
    trashed_at = models.DateTimeField(null=True, help_text="An entry in the trash is always superseded too.")
    trashed_by = models.CharField(max_length=200, blank=True, default="", db_default="")
    restored_by = models.CharField(max_length=200, blank=True, default="", db_default="")
    approved_by = models.CharField(max_length=200, blank=True, default="", db_default="")
    written_in = models.BigIntegerField(
        db_default=Func(template="pg_current_xact_id()::text::bigint", output_field=models.BigIntegerField()),
        help_text="The transaction, by which the search cache finds what is new.",
    )

    objects = EntryQuerySet.as_manager()

    class Meta:
        verbose_name_plural = "entries"
        constraints = [
            models.UniqueConstraint(
                name="entry_once_per_holder",
                fields=["namespace", "key", "version", "writer", "upload_id", "trashed_at"],
                nulls_distinct=False,
            ),
            models.CheckConstraint(name="entry_versions_count_from_one", condition=Q(version__gte=1)),
        ]
        indexes = [
            # With the key, an entry finds its other holders without reading every "ok" of a long thread.
            models.Index(name="entry_by_memory", fields=["memory", "key"]),
            models.Index(name="entry_by_space", fields=["namespace", "id"]),
            models.Index(
                Coalesce("namespace", 0, output_field=models.BigIntegerField()),
                F("written_in"),
                name="entry_by_transaction",
            ),
            models.Index(name="entry_by_writer", fields=["writer"]),
            models.Index(name="entry_by_creation", fields=["created_at"]),
            models.Index(name="entry_by_occurrence", fields=["occurred_at"]),
            models.Index(
                F("thread"),
                Coalesce("namespace", 0, output_field=models.BigIntegerField()),
                Coalesce("position", "id"),
                name="entry_by_thread",
                condition=~Q(thread=""),
            ),
            models.Index(
                F("upload_id"),
                Coalesce("position", "id"),
                name="entry_in_upload",
                condition=Q(upload_id__isnull=False),
            ),
            models.Index(name="entry_by_expiry", fields=["expires_at"], condition=Q(expires_at__isnull=False)),
            models.Index(name="entry_superseded", fields=["superseded_at"], condition=Q(superseded_at__isnull=False)),
            models.Index(
                name="entry_in_trash", fields=["namespace", "trashed_at"], condition=Q(trashed_at__isnull=False)
            ),
            models.Index(name="note_by_time", fields=["namespace", "created_at", "id"], condition=IS_CURRENT_NOTE),
            models.Index(
                name="note_by_writer", fields=["namespace", "writer", "created_at", "id"], condition=IS_CURRENT_NOTE
            ),
        ]

    def __str__(self) -> str:
        return f"Version {self.version} by {self.writer}"

    @property
    def public_id(self) -> str:
        return ids.public_id(ids.ENTRY, self.pk)

    @property
    def occurred_locally(self) -> datetime:
        """When it occurred, at the offset that its writer gave."""
        return at_offset(self.occurred_at, self.occurred_offset)

    @property
    def place(self) -> int:
        """Its place in its thread."""
        return self.position or self.pk

    @property
    def namespace_name(self) -> str | None:
        return self.namespace.name if self.namespace else None

    @property
    def key_owner(self) -> str:
        """Whose key it is: nobody's in a namespace, whose writers share its keys, and else the writer's."""
        return "" if self.namespace_id else self.writer


class ThreadWriter(models.Model):
    """When a writer last wrote in a thread that is no file's, so that listing threads need not read their messages.

    Triggers on Entry keep a row for as long as the writer has a current message there.
    """

    space = models.BigIntegerField(help_text="The namespace's id, or 0 for the public space.")
    thread = models.CharField(max_length=MAX_KEY_CHARS, db_collation="C")
    writer = models.CharField(max_length=200)
    written_at = models.DateTimeField()

    class Meta:
        constraints = [models.UniqueConstraint(name="thread_writer_once", fields=["space", "thread", "writer"])]
        indexes = [
            models.Index(name="thread_by_time", fields=["space", "written_at", "id"]),
            models.Index(name="thread_by_writer", fields=["space", "writer", "written_at", "id"]),
        ]

    def __str__(self) -> str:
        return f"{self.writer} in {self.thread}"


class DeletedPassage(models.Model):
    """A passage that was deleted from its file, and that reading the file again must not bring back."""

    upload_id = models.UUIDField()
    key = models.CharField(max_length=MAX_KEY_CHARS, db_collation="C", help_text="Made from its CID.")

    class Meta:
        constraints = [models.UniqueConstraint(name="deleted_passage_once", fields=["upload_id", "key"])]

    def __str__(self) -> str:
        return self.key


class Proposal(models.Model):
    """An act of a writer who is under review. It is deleted when a manager decides."""

    namespace = models.ForeignKey("keys.Namespace", models.CASCADE, db_index=False, related_name="proposals")
    proposer = models.CharField(max_length=200)
    act = models.CharField(max_length=8, choices=Act)
    key = models.CharField(max_length=MAX_KEY_CHARS)
    upload_id = models.UUIDField(null=True, help_text="If it is about a file.")
    # As text, since jsonb would reorder the keys of the metadata.
    details_json = models.TextField()
    seal = models.CharField(max_length=64, unique=True, help_text="Under the node's secret key. A repeat has the same.")
    created_at = models.DateTimeField(default=timezone.now)

    class Meta:
        indexes = [
            models.Index(name="proposal_by_space", fields=["namespace", "id"]),
            models.Index(name="proposal_by_upload", fields=["upload_id"], condition=Q(upload_id__isnull=False)),
        ]

    def __str__(self) -> str:
        return f"Proposal to {self.act} by {self.proposer}"

    @property
    def public_id(self) -> str:
        return ids.public_id(ids.PROPOSAL, self.pk)

    @property
    def writer(self) -> str:
        return self.proposer

    @property
    def details(self) -> dict[str, Any]:
        return json.loads(self.details_json)


class SpaceCounts(models.Model):
    """Running totals for a space, kept by triggers on Memory. A space has several rows, so that writers rarely wait."""

    pk = models.CompositePrimaryKey("space", "shard")
    space = models.BigIntegerField(help_text="The namespace's id, or 0 for the public space.")
    shard = models.SmallIntegerField()
    memories = models.BigIntegerField()
    texts = models.BigIntegerField(help_text="Memories that keyword search can find.")
    terms = models.BigIntegerField()
    changes = models.BigIntegerField(help_text="Inserts plus deletions. It only ever grows.")

    class Meta:
        db_table = "memory_tally"

    def __str__(self) -> str:
        return f"{self.space}/{self.shard}"


class StoreFormat(models.Model):
    """One row, written with the first memory. `cid_scheme` is the one that new content gets."""

    id = models.PositiveSmallIntegerField(primary_key=True, default=1)
    cid_scheme = models.CharField(max_length=16, choices=[(scheme.value, scheme.value) for scheme in CidScheme])
    other_schemes = ArrayField(models.CharField(max_length=16), default=list, help_text="That some stored CIDs have.")

    class Meta:
        constraints = [models.CheckConstraint(name="store_format_single_row", condition=Q(id=1))]

    def __str__(self) -> str:
        return self.cid_scheme


class HotkeyActivity(models.Model):
    hotkey = models.CharField(max_length=64, primary_key=True)
    ingest_count = models.BigIntegerField()
    query_count = models.BigIntegerField()
    last_seen = models.DateTimeField()

    def __str__(self) -> str:
        return self.hotkey
