_target_: nsde_risk.scenarios.filtered.FilteredSde
