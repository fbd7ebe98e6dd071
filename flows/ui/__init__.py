"""`flowrec ui`: a page over the store, which only reads."""
