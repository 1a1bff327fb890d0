"""Django plumbing that several apps share. No models and no domain rules."""
