"""The admin's pages for who has access."""

from apps.keys.admin import access, accounts, audit_log, grants

__all__ = ["access", "accounts", "audit_log", "grants"]
