"""From the stored history to the panel that one cutoff sees."""
