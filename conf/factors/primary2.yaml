# The paper's main model.
kinds: [statistical, static]
