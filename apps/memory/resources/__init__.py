"""The /v1 routes of this app."""
