import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("keys", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="NamespaceAttestation",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("owner_hotkey", models.CharField(db_index=True, max_length=64)),
                ("signature", models.CharField(max_length=130)),
                ("timestamp_ms", models.BigIntegerField()),
                ("attested_at", models.DateTimeField()),
                ("stake_tao", models.FloatField(default=0, verbose_name="stake (TAO)")),
                (
                    "tier",
                    models.CharField(
                        choices=[
                            ("anonymous", "anonymous"),
                            ("community", "community"),
                            ("verified", "verified"),
                            ("sovereign", "sovereign"),
                        ],
                        default="anonymous",
                        help_text="As last recorded in the history.",
                        max_length=16,
                    ),
                ),
                (
                    "namespace",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE, related_name="attestation", to="keys.namespace"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="TierChange",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("namespace_name", models.CharField(max_length=128)),
                ("hotkey", models.CharField(max_length=64)),
                (
                    "previous_tier",
                    models.CharField(
                        choices=[
                            ("anonymous", "anonymous"),
                            ("community", "community"),
                            ("verified", "verified"),
                            ("sovereign", "sovereign"),
                        ],
                        max_length=16,
                    ),
                ),
                (
                    "trust_tier",
                    models.CharField(
                        choices=[
                            ("anonymous", "anonymous"),
                            ("community", "community"),
                            ("verified", "verified"),
                            ("sovereign", "sovereign"),
                        ],
                        max_length=16,
                    ),
                ),
                ("stake_tao", models.FloatField(verbose_name="stake (TAO)")),
                ("reason", models.CharField(max_length=32)),
                ("at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "namespace",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="tier_changes",
                        to="keys.namespace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="SourceDecision",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("writer", models.CharField(max_length=200)),
                ("entity_uri", models.CharField(blank=True, max_length=512, verbose_name="entity URI")),
                ("claimed_source", models.TextField(blank=True)),
                ("record_type", models.CharField(max_length=16)),
                (
                    "outcome",
                    models.CharField(
                        choices=[("attested", "Attested"), ("warned", "Warned"), ("refused", "Refused")], max_length=16
                    ),
                ),
                ("rejection_reason", models.CharField(blank=True, max_length=64)),
                (
                    "ts",
                    models.DateTimeField(
                        db_default=django.db.models.functions.datetime.Now(), db_index=True, verbose_name="at"
                    ),
                ),
                (
                    "key",
                    models.ForeignKey(
                        db_index=False, null=True, on_delete=django.db.models.deletion.PROTECT, to="keys.apikey"
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["key", "id"], name="decision_by_key"),
                    models.Index(fields=["outcome", "id"], name="decision_by_outcome"),
                ],
            },
        ),
    ]
