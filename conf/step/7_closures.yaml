# @package engine.nsde_filtered
# Moves sized by closures, and smoothing that keeps the variance. These are the defaults.
