# @package _global_
# Optuna picks the values of the swept keys; needs the extra `optuna`. Trials are scored on the
# last training days, and never see the test window.
defaults:
  - override /hydra/sweeper: optuna

search:
  objective: pinball # or coverage, fz
  engine: null
  validation_days: null
  trials: 20
report:
  enabled: false

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: ${search.trials}
    n_jobs: 1
    max_failure_rate: 1.0 # a trial that diverges is a bad trial, and stops no other
    sampler:
      seed: 0
