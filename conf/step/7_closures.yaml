# @package engine.nsde_filtered
# Moves sized by the days for which the market is closed. These are the defaults.
