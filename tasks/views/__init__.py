"""Questions put to the store. Nothing here writes to it."""
