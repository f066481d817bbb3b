# Keys and their defaults come from the library's settings classes; `nsde-risk run --cfg job`
# prints them. The files in this folder hold what differs, and show how the networks are trained.
defaults:
  - schema/job@_global_
  - schema/engines@_global_ # every file in engine/, here or under --config-dir
  - _self_
  - dataset: synthetic
  - factors: primary2
  - secondary: ou13
  - network: perceptron
  - optimizer: adam
  - optimizer/scheduler: null
  - trainer: default
  - dynamics: independent
  - horizons: d1_d5
  - budget: default
  - experiment: null
  - step: null
  - search: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

engines: [nsde, nsde_filtered, nsde_adaptive, fhs_heston, fhs_iv]

hydra:
  run:
    dir: ${home}/outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: ${home}/outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  job:
    name: nsde-risk
    chdir: false
