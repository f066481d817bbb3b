# Your own surfaces or listed chains: set dataset.paths and dataset.test_start.
defaults:
  - /schema/files@_here_
