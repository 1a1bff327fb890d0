"""The parts of `engram hook`. They use only the standard library, and little of it, because each import delays a prompt."""
