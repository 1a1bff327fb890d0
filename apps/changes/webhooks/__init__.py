"""Webhooks. Each is a reader of the feed with a stored cursor, so a write does nothing for it."""
