from enum import StrEnum


class TrustTier(StrEnum):
    """In rising order of the stake behind a namespace."""

    ANONYMOUS = "anonymous"
    COMMUNITY = "community"
    VERIFIED = "verified"
    SOVEREIGN = "sovereign"
