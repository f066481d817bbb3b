# @package _global_
# The synthetic market on a small lattice and a short calendar, for smoke runs.
defaults:
  - /schema/synthetic_small@dataset
  - _self_

dataset:
  test_start: "2019-01-01"
backtest:
  underlyings: [SYN1]
