# The paper's seven base models and its reconcilers, on the example. The training budget is cut to suit two cores;
# remove the arguments for Nixtla's defaults.
name: paper
network:
  columns: [origin, carrier, dest]
history:
  file: example/departures.csv.gz
freq: D
season: 7
horizon: 7
models:
  Naive: {}
  SES: {}
  AutoARIMA: {nmodels: 5, max_p: 1, max_q: 1, max_P: 1, max_Q: 1, start_p: 1, start_q: 1, approximation: true}
  DeepAR: {max_steps: 100, windows_batch_size: 128, lstm_hidden_size: 32, trajectory_samples: 20, learning_rate: 0.01}
  NBEATS: {max_steps: 100, windows_batch_size: 128, mlp_units: [[128, 128], [128, 128], [128, 128]]}
  LSTM: {max_steps: 100, windows_batch_size: 128, encoder_hidden_size: 32, decoder_hidden_size: 32, learning_rate: 0.01}
  DLinear: {max_steps: 100, windows_batch_size: 128, learning_rate: 0.01}
combinations: []
reconcilers:
  flowrec: {lower: 0}
  flowrec_l1: {method: flowrec, loss: l1, lower: 0}
  mint: {estimator: ols, nonnegative: true}
  bu: {}
backtest: {windows: 1}
stale: {after: 100000}
