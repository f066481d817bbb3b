# @package _global_
# The paper's main model, which is also the default.
