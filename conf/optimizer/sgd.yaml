# The rate is dynamics.learning_rate.
_target_: torch.optim.SGD
momentum: 0.9
