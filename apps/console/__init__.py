"""What operators see of the whole node: dashboard, health, metrics and retention."""
