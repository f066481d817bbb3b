# One SDE for the index and the factors together: the paper's nSDE-J.
joint: true
