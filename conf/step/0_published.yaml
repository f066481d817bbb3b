# @package engine.nsde_filtered
# The paper's model, as the engine nsde has it.
window: null
covariance_weight: 0
secondary_drift: true
response: 0
smoothing: 0
bound: null
reversal: false
reversion: 0
closures: none
