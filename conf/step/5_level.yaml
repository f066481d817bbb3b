# @package engine.nsde_filtered
# Noise as a bounded multiple of the volatility level.
reversal: false
reversion: 0
closures: none
moment: 3
