"""Pinning originals to Arweave."""
