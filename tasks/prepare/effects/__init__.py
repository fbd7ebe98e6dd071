"""What holidays and known regressors do to each series, so that any model can be fitted without them.

`adjusting.adjust` is the place to start reading. In this package, `past_count` is the number of periods up to the
cutoff, and "all periods" in a shape means those and the horizon. A value is *usable* if an effect may be estimated from
it: it was not filled, and its series had started and was neither idle nor switched off.
"""
