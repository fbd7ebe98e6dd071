"""Changes to a reconciled forecast: new numbers, new edges, closures."""
