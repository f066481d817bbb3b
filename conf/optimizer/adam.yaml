# @package _global_
optimizer:
  _target_: torch.optim.Adam
  betas: [0.9, 0.999]
  eps: 1.0e-8
  weight_decay: 0.0
  scheduler: null # or optimizer/scheduler=cosine, plateau
dynamics:
  learning_rate: 0.001
