"""How a pipeline is doing: each command's outcome, the problems, and who is told of them."""
