# @package _global_
# nSDE-J: a full diffusion matrix for the index and the factors.
defaults:
  - override /dynamics: joint
