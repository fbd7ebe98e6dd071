# What `make demo` runs: the example, with pooled, statistical and neural models and the three reconcilers side by side.
name: demo
network:
  columns: [origin, carrier, dest]
history:
  file: example/departures.csv.gz
freq: D
season: 7
horizon: 7
holidays: US
models:
  PooledTrees: {}
  SeasonalNaive: {adjust: true}
  DLinear: {max_steps: 200, learning_rate: 0.01}
combinations: [blend]
reconcilers:
  flowrec: {lower: 0}
  weighted: {method: flowrec, weights: variance, lower: 0}
  mint: {estimator: ols, nonnegative: true}
  bu: {}
backtest: {windows: 3}
levels: [80, 95]
stale: {after: 100000}
store: ../demo
