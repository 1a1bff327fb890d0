import uuid

import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("memory", "0002_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Checkpoint",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("file", models.FileField(max_length=200, upload_to="")),
                ("sha256", models.CharField(max_length=64, verbose_name="SHA-256")),
                ("memories", models.BigIntegerField()),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
            ],
        ),
        migrations.CreateModel(
            name="Miner",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("hotkey", models.CharField(max_length=64, unique=True)),
                (
                    "uid",
                    models.PositiveIntegerField(
                        help_text="Empty once it has left the ledger.", null=True, verbose_name="UID"
                    ),
                ),
                ("axon", models.CharField(max_length=300)),
                ("is_slashed", models.BooleanField(default=False, verbose_name="slashed")),
                (
                    "is_failing",
                    models.BooleanField(
                        default=False, help_text="Unreachable, or passed nothing last round.", verbose_name="failing"
                    ),
                ),
                ("problem", models.CharField(blank=True, help_text="Why it last took no replica.", max_length=200)),
                ("resting_until", models.DateTimeField(help_text="From its Retry-After.", null=True)),
            ],
        ),
        migrations.CreateModel(
            name="Round",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "started_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True),
                ),
                ("finished_at", models.DateTimeField(null=True)),
                ("weights", models.JSONField(default=dict, help_text="By uid, as sent to the ledger.")),
                ("weights_accepted", models.BooleanField(help_text="Empty if none were sent.", null=True)),
                ("ledger_answer", models.TextField(blank=True)),
            ],
        ),
        migrations.CreateModel(
            name="Submission",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("hotkey", models.CharField(db_index=True, max_length=64)),
                ("expert_group", models.BigIntegerField()),
                ("checkpoint_url", models.TextField()),
                ("block_number", models.BigIntegerField()),
                ("signature", models.CharField(max_length=200)),
                ("phase_opened_at", models.BigIntegerField(help_text="The block at which its submit phase opened.")),
                (
                    "received_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True),
                ),
                (
                    "verdict",
                    models.CharField(
                        choices=[("pending", "Pending"), ("accepted", "Accepted"), ("rejected", "Rejected")],
                        default="pending",
                        max_length=16,
                    ),
                ),
                ("code", models.CharField(blank=True, max_length=64)),
                ("reason", models.TextField(blank=True)),
                ("committed", models.TextField(blank=True, help_text="The hotkey's commitment when it submitted.")),
                ("sha256", models.CharField(blank=True, max_length=64, verbose_name="SHA-256")),
                ("memories", models.BigIntegerField(null=True)),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("verdict", "rejected"), _negated=True),
                        fields=("hotkey", "phase_opened_at"),
                        name="one_submission_a_phase",
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Replica",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("placed", "Placed"),
                            ("lost", "Lost"),
                            ("refused", "Refused"),
                        ],
                        default="pending",
                        max_length=16,
                    ),
                ),
                ("remote_cid", models.CharField(blank=True, max_length=68, verbose_name="CID at the miner")),
                ("changed_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "memory",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="replicas",
                        to="memory.memory",
                    ),
                ),
                (
                    "miner",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="replicas",
                        to="scoring.miner",
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["miner", "state"], name="replica_by_miner"),
                    models.Index(fields=["remote_cid"], name="replica_by_remote_cid"),
                ],
                "constraints": [
                    models.UniqueConstraint(fields=("memory", "miner"), name="replica_once_per_miner"),
                    models.CheckConstraint(
                        condition=models.Q(
                            ("state__in", ["pending", "refused"]),
                            models.Q(("remote_cid", ""), _negated=True),
                            _connector="OR",
                        ),
                        name="accepted_replica_has_cid",
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="Challenge",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "kind",
                    models.CharField(
                        choices=[("proof", "Proof"), ("audit", "Audit"), ("checkpoint", "Checkpoint")], max_length=16
                    ),
                ),
                ("cid", models.CharField(max_length=68, verbose_name="CID")),
                ("passed", models.BooleanField()),
                ("reason", models.CharField(blank=True, max_length=200)),
                ("latency_ms", models.FloatField(null=True, verbose_name="latency (ms)")),
                ("at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True)),
                (
                    "miner",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="challenges",
                        to="scoring.miner",
                    ),
                ),
                (
                    "round",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="challenges",
                        to="scoring.round",
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["miner", "at"], name="challenge_by_miner")],
            },
        ),
        migrations.CreateModel(
            name="Score",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("uid", models.PositiveIntegerField(verbose_name="UID")),
                ("round_recall", models.FloatField(null=True)),
                ("round_latency_ms", models.FloatField(null=True)),
                ("recall", models.FloatField()),
                ("latency_ms", models.FloatField(null=True, verbose_name="latency (ms)")),
                ("proof_rate", models.FloatField()),
                ("audit_rate", models.FloatField()),
                ("slashed", models.BooleanField()),
                ("score", models.FloatField()),
                ("weight", models.FloatField(default=0)),
                ("replicas", models.PositiveIntegerField()),
                (
                    "miner",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="scores",
                        to="scoring.miner",
                    ),
                ),
                (
                    "round",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="scores", to="scoring.round"
                    ),
                ),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("miner", "round"), name="one_score_a_round")],
            },
        ),
    ]
