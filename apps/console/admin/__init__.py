"""The admin's pages that draw on several apps."""

from apps.console.admin import ledger, namespaces

__all__ = ["ledger", "namespaces"]
