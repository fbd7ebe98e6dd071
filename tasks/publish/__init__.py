"""Committing a version, exporting it, and pruning old ones."""
