"""Compact copies of the vectors in a web worker. They only give candidates, which PostgreSQL checks and scores."""
