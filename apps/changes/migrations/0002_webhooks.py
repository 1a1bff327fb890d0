import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("changes", "0001_earlier_writes"),
        ("keys", "0007_changes"),
    ]

    operations = [
        migrations.CreateModel(
            name="Webhook",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("url", models.CharField(max_length=2000, verbose_name="URL")),
                ("sealed_secret", models.TextField(help_text="Encrypted under a key that is not in the database.")),
                ("created_by", models.CharField(max_length=200)),
                (
                    "namespace_key_digest",
                    models.CharField(
                        blank=True,
                        help_text="If a namespace key added it: a hash of that key's verifier.",
                        max_length=64,
                    ),
                ),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("cursor", models.CharField(help_text="Where in the feed the next message begins.", max_length=100)),
                ("message_id", models.CharField(blank=True, max_length=40)),
                ("message_body", models.TextField(blank=True)),
                (
                    "status",
                    models.CharField(
                        choices=[("active", "Active"), ("failing", "Failing"), ("disabled", "Disabled")],
                        default="active",
                        max_length=8,
                    ),
                ),
                ("failures", models.PositiveIntegerField(default=0, help_text="Since the last success.")),
                ("last_error", models.CharField(blank=True, max_length=200)),
                ("last_delivered_at", models.DateTimeField(null=True)),
                ("retry_at", models.DateTimeField(null=True)),
                (
                    "lease",
                    models.UUIDField(help_text="Only the worker that knows it may record a delivery.", null=True),
                ),
                ("leased_until", models.DateTimeField(null=True)),
                (
                    "namespace",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="webhooks", to="keys.namespace"
                    ),
                ),
            ],
        ),
    ]
