import uuid

import django.contrib.postgres.indexes
import django.db.models.deletion
import django.db.models.functions.datetime
import django.db.models.functions.text
import django.db.models.lookups
import pgvector.django.halfvec
import pgvector.django.indexes
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("keys", "0001_initial"),
        ("memory", "0001_pgvector"),
    ]

    operations = [
        migrations.CreateModel(
            name="Fact",
            fields=[
                ("sequence", models.BigAutoField(primary_key=True, serialize=False)),
                ("id", models.UUIDField(default=uuid.uuid4, unique=True)),
                ("entity", models.CharField(db_index=True, max_length=512)),
                ("relation", models.CharField(db_index=True, max_length=256)),
                (
                    "value_type",
                    models.CharField(
                        choices=[
                            ("string", "string"),
                            ("text", "text"),
                            ("number", "number"),
                            ("boolean", "boolean"),
                            ("datetime", "datetime"),
                            ("ref", "ref"),
                            ("null", "null"),
                        ],
                        max_length=16,
                    ),
                ),
                ("value", models.JSONField(null=True)),
                ("source", models.CharField(db_index=True, max_length=512)),
                ("confidence", models.FloatField()),
                (
                    "scope",
                    models.CharField(
                        choices=[("local", "local"), ("team", "team"), ("company", "company"), ("public", "public")],
                        max_length=16,
                    ),
                ),
                ("timestamp", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("valid_until", models.DateTimeField(null=True)),
                ("attested", models.BooleanField(null=True)),
                ("writer", models.CharField(max_length=200)),
                (
                    "origin",
                    models.JSONField(
                        help_text="If it was imported: the first node, and whether that attested it.", null=True
                    ),
                ),
                (
                    "signer",
                    models.CharField(blank=True, help_text="The key's public key when it was written.", max_length=64),
                ),
                ("signed_message", models.TextField(blank=True)),
                ("signature", models.CharField(blank=True, max_length=130)),
                ("unit", pgvector.django.halfvec.HalfVectorField(dimensions=384)),
            ],
        ),
        migrations.CreateModel(
            name="Memory",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("cid", models.CharField(db_collation="C", max_length=68, verbose_name="CID")),
                ("text", models.TextField(blank=True, null=True)),
                (
                    "text_sha256",
                    models.BinaryField(help_text="Tells texts apart even when they are not kept.", null=True),
                ),
                (
                    "term_count",
                    models.PositiveIntegerField(default=0, help_text="The length of the kept text, for BM25."),
                ),
                ("metadata_json", models.TextField()),
                ("attributes", models.JSONField(help_text="The metadata again, for filters.")),
                ("model_version", models.CharField(max_length=64)),
                ("writer", models.CharField(max_length=200)),
                ("source", models.CharField(blank=True, max_length=512)),
                ("attested", models.BooleanField(null=True)),
                (
                    "origin",
                    models.JSONField(
                        help_text="If it was imported: the first node, and whether that attested it.", null=True
                    ),
                ),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("expires_at", models.DateTimeField(blank=True, null=True)),
            ],
            options={
                "verbose_name_plural": "memories",
            },
        ),
        migrations.CreateModel(
            name="Passage",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("made_by_upload", models.BooleanField(help_text="False if someone had already stored it directly.")),
            ],
        ),
        migrations.CreateModel(
            name="Pin",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("backend", models.CharField(max_length=16)),
                ("requested_by", models.CharField(max_length=200)),
                ("max_winston", models.DecimalField(decimal_places=0, max_digits=30, null=True)),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("signed", "Signed"),
                            ("sent", "Sent"),
                            ("pinned", "Pinned"),
                            ("failed", "Failed"),
                        ],
                        default="waiting",
                        max_length=16,
                    ),
                ),
                ("tx_id", models.CharField(blank=True, max_length=43, verbose_name="transaction")),
                ("chunks_sent", models.PositiveIntegerField(default=0)),
                ("confirmations", models.PositiveIntegerField(default=0)),
                ("error", models.TextField(blank=True)),
                ("checks", models.PositiveIntegerField(default=0)),
                ("next_check_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
            ],
        ),
        migrations.CreateModel(
            name="PinPayment",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("tx_id", models.CharField(max_length=43, unique=True, verbose_name="transaction")),
                ("content_cid", models.CharField(db_index=True, max_length=71, verbose_name="content CID")),
                ("backend", models.CharField(max_length=16)),
                ("envelope", models.JSONField(default=dict, help_text="The signed header. Stored before it is sent.")),
                ("winston", models.DecimalField(decimal_places=0, max_digits=30)),
                (
                    "signed_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True),
                ),
                (
                    "reserved_at",
                    models.DateTimeField(
                        db_default=django.db.models.functions.datetime.Now(),
                        help_text="In the daily cap. Empty once refused.",
                        null=True,
                    ),
                ),
                ("sent_at", models.DateTimeField(null=True)),
                ("was_mined", models.BooleanField(default=False)),
                (
                    "missing_since",
                    models.DateTimeField(help_text="When the gateway began to deny knowing it.", null=True),
                ),
                ("is_lost", models.BooleanField(default=False, help_text="It will never be on Arweave.")),
            ],
        ),
        migrations.CreateModel(
            name="StoreFormat",
            fields=[
                ("id", models.PositiveSmallIntegerField(default=1, primary_key=True, serialize=False)),
                ("cid_scheme", models.CharField(choices=[("spec", "spec"), ("deployed", "deployed")], max_length=16)),
            ],
        ),
        migrations.CreateModel(
            name="Tally",
            fields=[
                (
                    "pk",
                    models.CompositePrimaryKey(
                        "space", "shard", blank=True, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("space", models.BigIntegerField(help_text="The namespace's id, or 0 for the public space.")),
                ("shard", models.SmallIntegerField()),
                ("memories", models.BigIntegerField()),
                ("texts", models.BigIntegerField(help_text="Memories that keyword search can find.")),
                ("terms", models.BigIntegerField()),
                ("changes", models.BigIntegerField(help_text="Inserts plus deletions. It only ever grows.")),
            ],
        ),
        migrations.CreateModel(
            name="Upload",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("writer", models.CharField(max_length=200)),
                ("source", models.CharField(blank=True, max_length=512)),
                ("attested", models.BooleanField(null=True)),
                ("file", models.FileField(max_length=200, upload_to="")),
                ("filename", models.CharField(max_length=255)),
                ("size", models.BigIntegerField()),
                ("content_cid", models.CharField(db_index=True, max_length=71, verbose_name="content CID")),
                ("media_type", models.CharField(max_length=100)),
                ("caption", models.TextField(blank=True)),
                ("encoding", models.CharField(blank=True, help_text="If the uploader named one.", max_length=40)),
                (
                    "sealed_password",
                    models.TextField(blank=True, help_text="Encrypted, and erased once the file has been read."),
                ),
                ("passage_metadata", models.JSONField(null=True)),
                ("description", models.TextField(blank=True, help_text="From the vision endpoint.")),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("queued", "Queued"),
                            ("processing", "Processing"),
                            ("done", "Done"),
                            ("failed", "Failed"),
                        ],
                        default="queued",
                        max_length=16,
                    ),
                ),
                ("progress", models.FloatField(default=0)),
                ("pages", models.PositiveIntegerField(null=True)),
                (
                    "passage_count",
                    models.PositiveIntegerField(default=0, help_text="When it was done. Some may be deleted since."),
                ),
                ("error", models.TextField(blank=True)),
                ("error_code", models.CharField(blank=True, max_length=64)),
                ("warnings", models.JSONField(default=list)),
                ("attempts", models.PositiveSmallIntegerField(default=0)),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
            ],
        ),
        migrations.CreateModel(
            name="Embedding",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        help_text="The first half of the SHA-256 of `exact`.", primary_key=True, serialize=False
                    ),
                ),
                ("exact", models.BinaryField(help_text="The float32 bytes that CIDs and proofs hash.")),
                (
                    "unit",
                    pgvector.django.halfvec.HalfVectorField(
                        dimensions=384, help_text="The normalised copy that search reads."
                    ),
                ),
            ],
            options={
                "indexes": [
                    pgvector.django.indexes.HnswIndex(
                        ef_construction=100, fields=["unit"], m=24, name="embedding_hnsw", opclasses=["halfvec_ip_ops"]
                    )
                ],
                "constraints": [
                    models.CheckConstraint(
                        condition=django.db.models.lookups.Exact(django.db.models.functions.text.Length("exact"), 1536),
                        name="embedding_is_whole",
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Retraction",
            fields=[
                (
                    "fact",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.PROTECT,
                        primary_key=True,
                        related_name="retraction",
                        serialize=False,
                        to="memory.fact",
                    ),
                ),
            ],
        ),
        migrations.AddConstraint(
            model_name="fact",
            constraint=models.CheckConstraint(
                condition=models.Q(("confidence__range", (0, 1))), name="fact_confidence_in_range"
            ),
        ),
        migrations.AddConstraint(
            model_name="fact",
            constraint=models.CheckConstraint(
                condition=models.Q(("scope__in", ["local", "team", "company", "public"])), name="fact_scope_known"
            ),
        ),
        migrations.AddField(
            model_name="memory",
            name="embedding",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.DO_NOTHING, related_name="memories", to="memory.embedding"
            ),
        ),
        migrations.AddField(
            model_name="memory",
            name="namespace",
            field=models.ForeignKey(
                blank=True,
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="memories",
                to="keys.namespace",
            ),
        ),
        migrations.AddField(
            model_name="passage",
            name="memory",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE, related_name="passages", to="memory.memory"
            ),
        ),
        migrations.AddConstraint(
            model_name="storeformat",
            constraint=models.CheckConstraint(condition=models.Q(("id", 1)), name="store_format_single_row"),
        ),
        migrations.AddField(
            model_name="upload",
            name="namespace",
            field=models.ForeignKey(
                null=True, on_delete=django.db.models.deletion.PROTECT, related_name="uploads", to="keys.namespace"
            ),
        ),
        migrations.AddField(
            model_name="pin",
            name="upload",
            field=models.OneToOneField(
                on_delete=django.db.models.deletion.CASCADE, related_name="pin", to="memory.upload"
            ),
        ),
        migrations.AddField(
            model_name="passage",
            name="upload",
            field=models.ForeignKey(
                db_index=False, on_delete=django.db.models.deletion.CASCADE, related_name="passages", to="memory.upload"
            ),
        ),
        migrations.AddField(
            model_name="retraction",
            name="by",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT, related_name="retracts", to="memory.fact"
            ),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=models.Index(fields=["namespace", "id"], name="memory_by_space"),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=models.Index(fields=["created_at"], name="memory_by_creation"),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=models.Index(
                condition=models.Q(("expires_at__isnull", False)), fields=["expires_at"], name="memory_by_expiry"
            ),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=django.contrib.postgres.indexes.GinIndex(
                fastupdate=False, fields=["attributes"], name="memory_by_metadata", opclasses=["jsonb_path_ops"]
            ),
        ),
        migrations.AddConstraint(
            model_name="memory",
            constraint=models.UniqueConstraint(
                fields=("cid", "namespace"), name="memory_cid_once_per_space", nulls_distinct=False
            ),
        ),
        migrations.AddConstraint(
            model_name="memory",
            constraint=models.CheckConstraint(
                condition=models.Q(("cid__startswith", "v1::")), name="memory_cid_well_formed"
            ),
        ),
        migrations.AddIndex(
            model_name="upload",
            index=models.Index(
                condition=models.Q(("status__in", ["queued", "processing"])),
                fields=["created_at"],
                name="upload_unfinished",
            ),
        ),
        migrations.AddIndex(
            model_name="upload",
            index=models.Index(fields=["writer", "created_at"], name="upload_by_writer"),
        ),
        migrations.AddIndex(
            model_name="upload",
            index=models.Index(fields=["created_at"], name="upload_by_creation"),
        ),
        migrations.AddConstraint(
            model_name="upload",
            constraint=models.CheckConstraint(
                condition=models.Q(("status__in", ["queued", "processing", "done", "failed"])),
                name="upload_status_known",
            ),
        ),
        migrations.AddIndex(
            model_name="pin",
            index=models.Index(
                condition=models.Q(("state__in", ["waiting", "signed", "sent"])),
                fields=["next_check_at"],
                name="pin_under_way",
            ),
        ),
        migrations.AddConstraint(
            model_name="pin",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("state__in", ["waiting", "failed"]), models.Q(("tx_id", ""), _negated=True), _connector="OR"
                ),
                name="pin_has_id_once_signed",
            ),
        ),
        migrations.AddConstraint(
            model_name="passage",
            constraint=models.UniqueConstraint(fields=("upload", "memory"), name="passage_once_per_upload"),
        ),
    ]
