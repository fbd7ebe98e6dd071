"""The one reading layer: a file gives what its clean form would, or an error that says what settles it."""
