"""Names that the protocol fixes. This imports nothing, so that a hook can use it and still start quickly."""

PUBLIC_SPACE = "__public__"
