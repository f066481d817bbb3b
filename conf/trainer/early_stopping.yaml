# Stops a network once its validation loss has stalled, but never before pruning is done.
callbacks:
  early_stopping:
    _target_: pytorch_lightning.callbacks.EarlyStopping
    monitor: val_loss
    patience: 30
