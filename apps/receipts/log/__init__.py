"""Starting, writing, signing and auditing the log."""
