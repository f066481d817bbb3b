# @package _global_
# The authors' training schedule. It takes hours; validation loss is lowest far earlier.
dynamics:
  epochs: 20000
  learning_rate: 1e-4
  patience: null
backtest:
  scenarios: 5000
