"""A validator's background work: placing replicas, examining miners, and scoring them."""
