"""Base models: their families, what the cache lacks, fitting, and combinations."""
