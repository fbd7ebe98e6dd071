"""The text that commands print. These functions return it, and leave the printing to their callers."""
