# The adaptive engine with no networks.
_target_: nsde_risk.scenarios.adaptive.AdaptiveSde
network_weight: 0
