# @package engine.nsde_filtered
# Shocks scaled by recent activity, and smoothed.
bound: null
reversal: false
reversion: 0
closures: none
moment: 3
