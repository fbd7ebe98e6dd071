"""`flowrec serve`: the flows as Prefect deployments, and the loop that runs them when they are due."""
