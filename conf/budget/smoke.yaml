# @package _global_
# Enough to see every stage work, and too little for numbers that mean anything.
dynamics:
  epochs: 5
backtest:
  scenarios: 500
report:
  steps: 500
  paths: 4
