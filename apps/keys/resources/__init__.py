"""The /v1 routes of this app, and the base class of all /v1 routes."""
