# For the Compose stack in infra/, whose environment names the servers. To name others here:
# services:
#   prefect: http://prefect.example.org:4200/api
#   dask: tcp://dask.example.org:8786
#   mlflow: http://mlflow.example.org:5000
# store: s3://bucket/flights
name: flights
network:
  columns: [origin, carrier, dest]
history:
  file: example/departures.csv.gz
freq: D
season: 7
horizon: 7
models:
  SeasonalNaive: {}
  AutoCES: {model: S}
  DLinear: {max_steps: 200, learning_rate: 0.01}   # goes to a worker that declares a GPU
levels: [80, 95]
schedule: {cron: "0 2 * * *", timezone: America/New_York, update_every: 300}
stale: {after: 100000}   # this history ends in 2013; for live data use {after: 1, fail: true}
keep: 30
