"""The files that a config points to: reading, checking and storing them."""
