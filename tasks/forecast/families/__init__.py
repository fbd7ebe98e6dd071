"""The families of base models, and the registry that finds one by a model's name."""
