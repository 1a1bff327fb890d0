from django.db import migrations

APPEND_ONLY = """
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '% on % is refused: the record is immutable', TG_OP, TG_TABLE_NAME USING ERRCODE = 'restrict_violation';
END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON keys_auditevent FOR EACH ROW EXECUTE FUNCTION refuse_change();
CREATE TRIGGER entity_is_fixed BEFORE UPDATE OF entity_uri ON keys_apikey
    FOR EACH ROW WHEN (OLD.entity_uri <> NEW.entity_uri) EXECUTE FUNCTION refuse_change();
"""


class Migration(migrations.Migration):
    dependencies = [("keys", "0001_initial")]

    operations = [
        migrations.RunSQL([APPEND_ONLY], ["DROP FUNCTION refuse_change CASCADE"]),
        # Counting a request then needs no disk flush. A database crash forgets one window of counts.
        migrations.RunSQL("ALTER TABLE keys_rateevent SET UNLOGGED", "ALTER TABLE keys_rateevent SET LOGGED"),
    ]
