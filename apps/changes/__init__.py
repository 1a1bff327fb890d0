"""Seeing, undoing and reviewing what writers did: the feed, reverts, proposals and webhooks."""
