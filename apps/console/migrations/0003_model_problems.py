from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("console", "0002_receipts")]

    operations = [
        migrations.CreateModel(
            name="ModelProblem",
            fields=[
                ("name", models.CharField(max_length=200, primary_key=True, serialize=False)),
                ("reason", models.TextField()),
            ],
        ),
    ]
