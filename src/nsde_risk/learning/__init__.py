"""What all networks share: the Lightning module and trainer, pruning and tracing."""
