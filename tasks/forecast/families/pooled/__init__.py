"""Models that are trained across all series and levels at once."""
