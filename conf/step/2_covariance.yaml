# @package engine.nsde_filtered
# Residuals filtered by their recent covariance.
secondary_drift: true
response: 0
smoothing: 0
bound: null
reversal: false
reversion: 0
closures: none
