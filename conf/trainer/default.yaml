# @package _global_
trainer:
  accelerator: cpu
  gradient_clip_val: null
  accumulate_grad_batches: 1
  callbacks: {} # by name, each with a _target_ and its arguments
dynamics:
  epochs: 150
  batch_size: 512
