import uuid

import django.contrib.postgres.fields
import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models

import apps.keys.models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="AuditEvent",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True)),
                ("actor", models.CharField(db_index=True, max_length=200)),
                ("action", models.CharField(db_index=True, max_length=64)),
                ("subject", models.CharField(db_index=True, max_length=512)),
                ("details", models.JSONField(default=dict)),
            ],
        ),
        migrations.CreateModel(
            name="Ban",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("hotkey", models.CharField(max_length=64, unique=True)),
                ("reason", models.CharField(blank=True, max_length=500)),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
            ],
        ),
        migrations.CreateModel(
            name="HotkeySession",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("token_sha256", models.CharField(max_length=64, unique=True)),
                ("hotkey", models.CharField(db_index=True, max_length=64)),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("expires_at", models.DateTimeField(db_index=True)),
            ],
        ),
        migrations.CreateModel(
            name="LoginChallenge",
            fields=[
                ("nonce", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("hotkey", models.CharField(max_length=64)),
                ("text", models.CharField(max_length=100)),
                ("expires_at", models.DateTimeField(db_index=True)),
            ],
        ),
        migrations.CreateModel(
            name="UsedSignature",
            fields=[
                ("fingerprint", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("expires_at", models.DateTimeField(db_index=True)),
            ],
        ),
        migrations.CreateModel(
            name="ApiKey",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                ("description", models.CharField(blank=True, max_length=200)),
                (
                    "lookup",
                    models.CharField(db_index=True, help_text="Finds the row. It is not a secret.", max_length=32),
                ),
                (
                    "verifier",
                    models.CharField(help_text="Argon2id, or an imported SHA-256 until its first use.", max_length=200),
                ),
                ("is_admin", models.BooleanField(default=False, verbose_name="admin")),
                ("can_pin", models.BooleanField(default=False, help_text="May spend the node's Arweave wallet.")),
                (
                    "entity_uri",
                    models.CharField(
                        blank=True,
                        help_text="stigmem://authority/type/id. It can never be changed.",
                        max_length=512,
                        verbose_name="entity URI",
                    ),
                ),
                (
                    "allowed_scopes",
                    django.contrib.postgres.fields.ArrayField(
                        base_field=models.CharField(max_length=16),
                        blank=True,
                        default=apps.keys.models.all_scopes,
                        size=None,
                    ),
                ),
                (
                    "allowed_source_entities",
                    django.contrib.postgres.fields.ArrayField(
                        base_field=models.CharField(max_length=512),
                        blank=True,
                        default=list,
                        help_text="Other sources that this key may claim.",
                        size=None,
                    ),
                ),
                (
                    "public_key",
                    models.CharField(blank=True, help_text="SS58 address that signs this key's facts.", max_length=64),
                ),
                (
                    "rate_limit",
                    models.PositiveIntegerField(
                        blank=True, help_text="Requests a window (60 s by default). Empty for no limit.", null=True
                    ),
                ),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("expires_at", models.DateTimeField(blank=True, null=True)),
                ("last_used_at", models.DateTimeField(help_text="To the minute.", null=True)),
                ("revoked_at", models.DateTimeField(null=True)),
            ],
            options={
                "verbose_name": "API key",
                "permissions": [("pin_upload", "Can pin uploads to Arweave")],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("revoked_at", None), models.Q(("entity_uri", ""), _negated=True)),
                        fields=("entity_uri",),
                        name="one_live_key_per_entity",
                    ),
                    models.CheckConstraint(
                        condition=models.Q(("allowed_scopes__contained_by", ["local", "team", "company", "public"])),
                        name="key_scopes_known",
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="Namespace",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=128, unique=True)),
                (
                    "visibility",
                    models.CharField(
                        choices=[("private", "Private"), ("published", "Published")],
                        db_index=True,
                        default="private",
                        max_length=16,
                    ),
                ),
                (
                    "owner",
                    models.CharField(
                        blank=True,
                        db_index=True,
                        help_text="key:ID, hotkey:ADDRESS or user:ID. Empty: only its key.",
                        max_length=200,
                    ),
                ),
                (
                    "key_verifier",
                    models.CharField(blank=True, help_text="Argon2id of its namespace_key.", max_length=200),
                ),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
            ],
            options={
                "constraints": [
                    models.CheckConstraint(
                        condition=models.Q(("visibility__in", ["private", "published"])),
                        name="namespace_visibility_known",
                    ),
                    models.CheckConstraint(
                        condition=models.Q(("key_verifier", ""), ("owner", ""), _negated=True),
                        name="namespace_is_owned",
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="RateEvent",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("bucket", models.CharField(max_length=200)),
                ("at", models.DateTimeField()),
                ("cost", models.PositiveIntegerField()),
                (
                    "running_total",
                    models.BigIntegerField(help_text="So that a window's sum takes two lookups, however full it is."),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["bucket", "at", "id"], name="rate_event_by_bucket")],
            },
        ),
        migrations.CreateModel(
            name="Grant",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("principal", models.CharField(help_text="key:ID, hotkey:ADDRESS or user:ID.", max_length=200)),
                ("right", models.PositiveSmallIntegerField(choices=[(1, "Read"), (2, "Write"), (3, "Manage")])),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "namespace",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="grants", to="keys.namespace"
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(fields=("principal", "namespace"), name="one_grant_per_principal"),
                    models.CheckConstraint(condition=models.Q(("right__in", [1, 2, 3])), name="grant_right_known"),
                ],
            },
        ),
    ]
