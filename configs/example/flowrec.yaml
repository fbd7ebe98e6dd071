# Daily departures from New York in 2013. Paths are relative to this file.
name: flights
network:
  columns: [origin, carrier, dest]   # each row of the history names its own path
history:
  file: departures.csv.gz
freq: D
season: 7
horizon: 7
holidays: US
levels: [80, 95]
stale: {after: 100000}               # this history ends in 2013; remove the line for live data

# With no `models` or `reconcilers`, the default set is used. To choose your own:
# models: [SeasonalNaive, AutoETS]
# reconcilers:
#   flowrec: {lower: 0}
#   mint: {estimator: ols, nonnegative: true}
#   bu: {}
