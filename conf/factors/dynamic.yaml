# A row of the paper's table of factor metrics.
kinds: [dynamic]
