"""Base forecasts: the plan of a run's models, the data that they are fitted on, fitting, and the ensemble."""
