"""Answers questions about what is in the store. Nothing here writes to it."""
