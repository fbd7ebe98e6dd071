"""The Python interface: `forecast` for a frame, and `Project` for a config file and its store."""
