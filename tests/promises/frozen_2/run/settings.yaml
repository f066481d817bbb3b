dataset:
  start: '2017-11-01'
  end: '2019-01-15'
  underlyings:
  - SYN1
  days:
  - 30
  - 91
  - 182
  deltas:
  - 0.2
  - 0.35
  - 0.5
  - 0.65
  - 0.8
  seed: 11
  test_start: '2019-01-01'
  test_end: null
  min_days: 7.0
  max_days: 1100.0
  max_spread: 1.0
  min_delta: 0.02
  smoothing: 0.5
  fill_days: 5
  drop_stale: true
  drop_spikes: true
  spike_size: 0.15
  lattice_days: []
  lattice_deltas: []
  calendar: null
factors:
  kinds:
  - statistical
  - static
  seed: 0
secondary:
  count: 3
dynamics:
  joint: false
  sparsity: 0.5
  epochs: 5
  prune_epochs: 20
  batch_size: 512
  learning_rate: 0.001
  dropout: 0.1
  validation: 0.1
  depth: 3
  width: 16
  index_width: 8
  ensemble: 4
  adaptive:
    factors: 16
    joint: true
    inputs:
    - own
    - index
    - volatility
    - calendar
    learn:
    - drift
    - scale
    - correlation
    likelihood: student
    degrees: 6.0
    shrinkage: 10.0
    width: 16
    epochs: 30
  patience: 20
backtest:
  underlyings:
  - SYN1
  horizons:
  - 1
  levels:
  - 0.99
  scenarios: 500
  refit_every: null
  window: null
  listed: null
  marks: quotes
  currency: null
  fx: null
  book: null
engines:
- nsde
- fhs_iv
engine:
  nsde:
    _target_: nsde_risk.scenarios.nsde.NeuralSde
    anchor: true
    repair: true
  fhs_iv:
    _target_: nsde_risk.scenarios.historical.HistoricalIv
    filtered: true
    window: 1000
    decay: 0.95
seed: 0
network:
  _target_: nsde_risk.dynamics.layers.Perceptron
  activation: relu
optimizer:
  _target_: torch.optim.Adam
  betas:
  - 0.9
  - 0.999
  eps: 1.0e-08
  weight_decay: 0.0
  scheduler: null
trainer:
  accelerator: cpu
  gradient_clip_val: null
  accumulate_grad_batches: 1
  callbacks: {}
