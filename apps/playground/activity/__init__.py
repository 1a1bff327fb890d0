"""What the Activity tab draws, apart from its views."""
