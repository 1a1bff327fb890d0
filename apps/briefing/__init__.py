"""What a chat starts with."""
