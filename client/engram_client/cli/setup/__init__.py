"""What `connect` and `disconnect` share: where each host keeps its settings, and edits to them that can be undone."""
