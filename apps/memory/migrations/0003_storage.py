from django.db import migrations

# Keeps the search copy in the row and moves the exact bytes out of it, so that an exact scan reads less.
NARROW_ROWS = """
ALTER TABLE memory_embedding ALTER unit SET STORAGE PLAIN, ALTER exact SET STORAGE EXTERNAL;
"""

TALLY = """
CREATE FUNCTION memory_keep_tally() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE sign integer := CASE TG_OP WHEN 'INSERT' THEN 1 ELSE -1 END;
BEGIN
    INSERT INTO memory_tally AS tally (space, shard, memories, texts, terms, changes)
    SELECT coalesce(namespace_id, 0), mod(pg_backend_pid(), 16), sign * count(*),
        sign * count(*) FILTER (WHERE term_count > 0), sign * sum(term_count), count(*)
    FROM changed GROUP BY 1 ORDER BY 1
    ON CONFLICT (space, shard) DO UPDATE
    SET memories = tally.memories + excluded.memories, texts = tally.texts + excluded.texts,
        terms = tally.terms + excluded.terms, changes = tally.changes + excluded.changes;
    RETURN NULL;
END $$;
CREATE TRIGGER tally_inserts AFTER INSERT ON memory_memory
    REFERENCING NEW TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION memory_keep_tally();
CREATE TRIGGER tally_deletes AFTER DELETE ON memory_memory
    REFERENCING OLD TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION memory_keep_tally();
"""

# No model: Django cannot put INCLUDE on a primary key, and a second index would double the table. No foreign key
# either, which would be checked once for every term of every text.
POSTINGS = """
CREATE TABLE memory_posting (
    term bigint NOT NULL, space bigint NOT NULL, memory_id bigint NOT NULL,
    frequency smallint NOT NULL, length smallint NOT NULL,
    PRIMARY KEY (term, space, memory_id) INCLUDE (frequency, length)
) WITH (autovacuum_vacuum_insert_scale_factor = 0.01);
CREATE INDEX posting_by_memory ON memory_posting (memory_id);
CREATE FUNCTION memory_drop_postings() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        TRUNCATE memory_posting;
    ELSE
        DELETE FROM memory_posting WHERE memory_id = ANY(ARRAY(SELECT id FROM changed));
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER drop_postings AFTER DELETE ON memory_memory
    REFERENCING OLD TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION memory_drop_postings();
CREATE TRIGGER drop_all_postings AFTER TRUNCATE ON memory_memory EXECUTE FUNCTION memory_drop_postings();
"""

IMMUTABLE_FACTS = """
CREATE TRIGGER immutable BEFORE UPDATE ON memory_fact FOR EACH ROW EXECUTE FUNCTION refuse_change();
"""


class Migration(migrations.Migration):
    dependencies = [("memory", "0002_initial"), ("keys", "0002_append_only")]

    operations = [
        migrations.RunSQL([NARROW_ROWS], migrations.RunSQL.noop),
        migrations.RunSQL([TALLY], ["DROP FUNCTION memory_keep_tally CASCADE"]),
        migrations.RunSQL([POSTINGS], ["DROP FUNCTION memory_drop_postings CASCADE", "DROP TABLE memory_posting"]),
        migrations.RunSQL([IMMUTABLE_FACTS], ["DROP TRIGGER immutable ON memory_fact"]),
    ]
