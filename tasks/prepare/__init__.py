"""Turns the stored history into what one cutoff sees. `panel.build_panel` is the place to start reading.

These words have one meaning throughout:

- *Delivered* values are what really flowed. *Demand* is what would have flowed if nothing had been closed, and it is
  what models are fitted on. To *restate* is to turn the first into the second.
- A *filled* value stands in for an unknown one. Models see it, but it is never scored.
- *Volume* is flow without its sign.
- A *column* is a period counted from the history's first, and a *phase* is its place in the season.
- A *row* is a series' place in the structure, where the aggregates come first. A *path*, as a number, is a place among
  the bottom series alone.
"""
