"""The admin's pages for who has access."""

from apps.keys.admin import access, accounts

__all__ = ["access", "accounts"]
