# Jobs side by side on this machine; needs the extra `joblib`. Cores are shared out among them.
defaults:
  - joblib

n_jobs: -1
batch_size: 1
