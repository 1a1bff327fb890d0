"""Uploaded files: kept whole, read in the background, and stored as passages."""
