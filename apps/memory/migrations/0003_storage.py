from django.db import migrations

# Keeps the search copy in the row and moves the exact bytes out of it, so that an exact scan reads less.
NARROW_ROWS = """
ALTER TABLE memory_embedding ALTER unit SET STORAGE PLAIN, ALTER exact SET STORAGE EXTERNAL;
"""

TALLY = """
CREATE FUNCTION memory_keep_tally() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE sign integer := CASE TG_OP WHEN 'INSERT' THEN 1 ELSE -1 END;
BEGIN
    INSERT INTO memory_tally AS tally (space, shard, memories, changes)
    SELECT coalesce(namespace_id, 0), mod(pg_backend_pid(), 16), sign * count(*), count(*)
    FROM changed GROUP BY 1 ORDER BY 1
    ON CONFLICT (space, shard) DO UPDATE
    SET memories = tally.memories + excluded.memories, changes = tally.changes + excluded.changes;
    RETURN NULL;
END $$;
CREATE TRIGGER tally_inserts AFTER INSERT ON memory_memory
    REFERENCING NEW TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION memory_keep_tally();
CREATE TRIGGER tally_deletes AFTER DELETE ON memory_memory
    REFERENCING OLD TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION memory_keep_tally();
"""

IMMUTABLE_FACTS = """
CREATE TRIGGER immutable BEFORE UPDATE ON memory_fact FOR EACH ROW EXECUTE FUNCTION refuse_change();
"""


class Migration(migrations.Migration):
    dependencies = [("memory", "0002_initial"), ("keys", "0002_append_only")]

    operations = [
        migrations.RunSQL([NARROW_ROWS], migrations.RunSQL.noop),
        migrations.RunSQL([TALLY], ["DROP FUNCTION memory_keep_tally CASCADE"]),
        migrations.RunSQL([IMMUTABLE_FACTS], ["DROP TRIGGER immutable ON memory_fact"]),
    ]
