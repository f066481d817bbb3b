# @package _global_
# Two made-up indices, the size of the paper's data. Both are trained on, and one is backtested.
defaults:
  - /schema/synthetic@dataset
  - _self_

dataset:
  test_start: "2019-01-01"
backtest:
  underlyings: [SYN1]
