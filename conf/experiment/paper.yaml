# @package _global_
# The paper's backtest tables: every index, horizon and level, with the model as published.
defaults:
  - override /horizons: all

engines: [nsde, fhs_heston, fhs_iv]
engine:
  nsde:
    anchor: false
backtest:
  underlyings: null
