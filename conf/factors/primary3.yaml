# The paper's three-factor model, nSDE-3.
kinds: [dynamic, statistical, static]
