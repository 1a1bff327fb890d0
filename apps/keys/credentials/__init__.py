"""Each way of proving who one is. `apps.keys.identity` tries them in turn."""
