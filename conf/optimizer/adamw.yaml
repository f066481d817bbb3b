# The rate is dynamics.learning_rate.
_target_: torch.optim.AdamW
weight_decay: 0.01
