"""How a request reaches a view, and how an error becomes a reply."""
