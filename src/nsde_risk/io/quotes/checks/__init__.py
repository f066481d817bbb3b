"""Whether what was read makes sense: one scale, one underlying and one moment."""
