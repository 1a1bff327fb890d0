"""Put what is already stored and logged in the feed. The signed texts stay as they are.

Earlier deletes stay out of it, since the log kept neither their keys nor their namespaces.
"""

from django.db import migrations

# The second form lets the index on namespace and key serve the public space too.
SAME_KEY = {
    "e.namespace_id IS NOT NULL": "other.namespace_id = e.namespace_id AND other.key = e.key",
    "e.namespace_id IS NULL": "other.namespace_id IS NULL AND other.key = e.key AND other.writer = e.writer",
}
MARK_WITHDRAWN = """
UPDATE memory_entry e SET is_withdrawn = true WHERE {space} AND superseded_at IS NOT NULL AND EXISTS (
    SELECT FROM memory_entry other WHERE {same_key} AND other.writer = e.writer AND other.created_at = e.superseded_at
)
"""
ADD_WRITES = """
UPDATE receipts_logentry SET
    act = CASE WHEN earlier.version <> e.version THEN 'correct' ELSE 'store' END,
    space = coalesce(e.namespace_id, 0), key = e.key, actor = e.writer, time = e.created_at,
    effect = jsonb_strip_nulls(jsonb_build_object(
        'before', earlier.ids, 'after', holders.ids, 'owner', CASE WHEN e.namespace_id IS NULL THEN e.writer END
    ))
FROM memory_entry e LEFT JOIN LATERAL (
    SELECT version, jsonb_agg(id ORDER BY id) ids FROM memory_entry other
    WHERE {same_key} AND created_at < e.created_at AND (superseded_at IS NULL OR superseded_at >= e.created_at)
    GROUP BY version ORDER BY version DESC LIMIT 1
) earlier ON true, LATERAL (
    SELECT jsonb_agg(id ORDER BY id) ids FROM memory_entry other
    WHERE {same_key} AND version = e.version AND created_at <= e.created_at
) holders
WHERE kind = 1 AND row_id = e.id AND {space} AND (e.upload_id IS NULL OR earlier.version <> e.version)
"""
# A file is one change, and the log entry of its first passage stands for it.
ADD_FILES = """
UPDATE receipts_logentry SET
    act = 'store', space = coalesce(u.namespace_id, 0), key = coalesce(nullif(u.key, ''), u.filename),
    actor = u.writer, time = u.created_at,
    effect = jsonb_build_object('is_file', true, 'after', jsonb_build_array(u.id))
FROM memory_upload u
WHERE kind = 1 AND u.passage_count > 0 AND row_id = (SELECT min(id) FROM memory_entry WHERE upload_id = u.id)
"""


class Migration(migrations.Migration):
    dependencies = [("files", "0005_changes"), ("memory", "0015_changes"), ("receipts", "0003_changes")]

    operations = [
        migrations.RunSQL(
            [
                *(
                    statement.format(space=space, same_key=same_key)
                    for statement in (MARK_WITHDRAWN, ADD_WRITES)
                    for space, same_key in SAME_KEY.items()
                ),
                ADD_FILES,
            ],
            migrations.RunSQL.noop,
        )
    ]
