# @package _global_
# nSDE-3: three primary factors.
defaults:
  - override /factors: primary3
