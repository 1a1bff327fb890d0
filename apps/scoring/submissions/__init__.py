"""Two-phase submissions: a miner commits to the hash of a checkpoint, and only then reveals it."""
