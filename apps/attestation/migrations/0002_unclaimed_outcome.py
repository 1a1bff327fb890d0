from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("attestation", "0001_initial"),
    ]

    operations = [
        migrations.AlterField(
            model_name="sourcedecision",
            name="outcome",
            field=models.CharField(
                choices=[
                    ("attested", "Attested"),
                    ("warned", "Warned"),
                    ("refused", "Refused"),
                    ("unclaimed", "Unclaimed"),
                ],
                max_length=16,
            ),
        ),
    ]
