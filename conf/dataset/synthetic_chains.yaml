# @package _global_
# One made-up index as listed chains, with bids and asks, for the backtest on listed contracts.
defaults:
  - /schema/synthetic_chains@dataset
  - _self_

dataset:
  test_start: "2019-01-01"
