"""Prefect flows and the command line. Only the command line is public."""
