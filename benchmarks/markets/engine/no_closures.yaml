# The adaptive engine, with every move as large as any other.
_target_: nsde_risk.scenarios.adaptive.AdaptiveSde
closures: none
