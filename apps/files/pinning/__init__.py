"""Pins on Arweave, from the order to the last confirmation."""
