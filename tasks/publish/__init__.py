"""Writes and commits versions: those of runs, updates and rollbacks. Pruning removes old ones."""
