# @package _global_
# The epochs and scenarios of the settings classes.
