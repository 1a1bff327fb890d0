import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("keys", "0008_confined_keys"),
    ]

    operations = [
        migrations.CreateModel(
            name="Profile",
            fields=[
                ("principal", models.CharField(max_length=200, primary_key=True, serialize=False)),
                (
                    "time_zone",
                    models.CharField(blank=True, help_text="Such as Europe/Lisbon. Empty until chosen.", max_length=64),
                ),
                (
                    "home",
                    models.ForeignKey(
                        null=True, on_delete=django.db.models.deletion.SET_NULL, related_name="+", to="keys.namespace"
                    ),
                ),
            ],
        ),
    ]
