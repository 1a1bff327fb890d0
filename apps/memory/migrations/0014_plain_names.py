from django.db import migrations, models


class Migration(migrations.Migration):
    """Renames two models. Their tables keep their names, so no stored row changes."""

    dependencies = [("memory", "0013_quicker_index")]

    operations = [
        migrations.AlterModelTable("tally", "memory_tally"),
        migrations.AlterModelTable("wording", "memory_wording"),
        migrations.RenameModel("Tally", "SpaceCounts"),
        migrations.RenameModel("Wording", "TokenSigns"),
        migrations.AlterField(
            "memory",
            "indexed_as",
            models.CharField(db_collation="C", db_default="0/english/", help_text="See IndexSettings.", max_length=250),
        ),
    ]
