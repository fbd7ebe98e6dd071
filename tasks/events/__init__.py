"""Events: how they arrive, what each type means, and the driver that applies them to a forecast."""
