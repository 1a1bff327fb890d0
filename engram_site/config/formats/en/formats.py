"""How pages spell a time."""

DATETIME_FORMAT = "j M Y, H:i"
