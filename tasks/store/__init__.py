"""The store: a folder or fsspec URL that holds history, caches and published versions. See docs/formats.md."""
