# @package engine.nsde_filtered
# Residuals of the latest 1,000 days.
covariance_weight: 0
secondary_drift: true
response: 0
smoothing: 0
bound: null
reversal: false
reversion: 0
closures: none
