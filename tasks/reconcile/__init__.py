"""FlowRec's reconcilers and the baselines, and their measurement."""
