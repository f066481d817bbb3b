_target_: nsde_risk.scenarios.fhs_heston.HestonFhs
