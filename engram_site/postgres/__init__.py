"""The embedded server, connections to any server, and backups."""
