# One SDE for the factors, and one for each index.
joint: false
