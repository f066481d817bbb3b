# @package engine.nsde_filtered
# Quote noise that is undone, and a slow reversion.
closures: none
moment: 3
