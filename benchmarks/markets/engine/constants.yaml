# The filtered engine with no networks.
_target_: nsde_risk.scenarios.filtered.FilteredSde
network_weight: 0
