"""The parts of `engram hook`. They use only the standard library, because each import delays a prompt."""
