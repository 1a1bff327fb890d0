import django.db.models.constraints
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="LocalCommitment",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("hotkey", models.CharField(max_length=64, unique=True)),
                ("data", models.CharField(max_length=128)),
                ("block", models.BigIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="LocalWeights",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("hotkey", models.CharField(max_length=64, unique=True, verbose_name="validator")),
                ("weights", models.JSONField(help_text="By uid.")),
                ("block", models.BigIntegerField()),
            ],
            options={
                "verbose_name_plural": "local weights",
            },
        ),
        migrations.CreateModel(
            name="Snapshot",
            fields=[
                ("network", models.CharField(max_length=300, primary_key=True, serialize=False)),
                ("block", models.BigIntegerField(default=0)),
                ("refreshed_at", models.DateTimeField(null=True)),
                ("error", models.TextField(blank=True, help_text="Why the last refresh failed.")),
            ],
        ),
        migrations.CreateModel(
            name="Entry",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("network", models.CharField(blank=True, max_length=300)),
                ("hotkey", models.CharField(max_length=64)),
                (
                    "uid",
                    models.PositiveIntegerField(
                        help_text="Empty for a hotkey whose stake alone is followed.", null=True, verbose_name="UID"
                    ),
                ),
                ("stake_tao", models.FloatField(default=0, null=True, verbose_name="stake (TAO)")),
                ("validator_permit", models.BooleanField(default=False)),
                (
                    "axon",
                    models.CharField(blank=True, help_text="HOST:PORT at which this miner answers.", max_length=300),
                ),
                ("expert_group", models.PositiveIntegerField(default=0)),
                (
                    "wanted_at",
                    models.DateTimeField(
                        help_text="When the stake of an unregistered hotkey was last needed.", null=True
                    ),
                ),
            ],
            options={
                "verbose_name": "ledger entry",
                "verbose_name_plural": "ledger entries",
                "constraints": [
                    models.UniqueConstraint(fields=("network", "hotkey"), name="entry_once_per_hotkey"),
                    models.UniqueConstraint(
                        deferrable=django.db.models.constraints.Deferrable["DEFERRED"],
                        fields=("network", "uid"),
                        name="entry_once_per_uid",
                    ),
                    models.CheckConstraint(
                        condition=models.Q(("stake_tao__range", (0, 1000000000000.0))), name="entry_stake_valid"
                    ),
                ],
            },
        ),
    ]
