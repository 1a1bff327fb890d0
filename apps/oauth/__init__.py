"""OAuth for /mcp. A person gives a connector a confined key, and its tokens stand for that key."""
