_target_: nsde_risk.scenarios.adaptive.AdaptiveSde
