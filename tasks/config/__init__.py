"""The config file. `schema.Config` holds its keys, `loading.load_config` reads it, and docs/config.md explains it."""
