# @package engine.nsde_filtered
# No drift in the secondary factors.
response: 0
smoothing: 0
bound: null
reversal: false
reversion: 0
closures: none
