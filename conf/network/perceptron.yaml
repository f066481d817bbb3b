# @package _global_
# The paper's network. A linear head is added to whichever module `_target_` names.
network:
  _target_: nsde_risk.dynamics.layers.Perceptron
  activation: relu # or leaky_relu, elu, gelu, silu, softplus, tanh
dynamics:
  depth: 3
  width: 256
  index_width: 128
  dropout: 0.1
