"""Models that are trained across all series and levels at once.

`survey` gathers what must be known of all series, `excerpt` and `pool` lay some of them out, `features` describes one
series at one origin and step, and `training` fits a linear model and trees to a sample of such rows.
"""
