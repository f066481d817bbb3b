# The paper's baseline as published: no penalty on a day's move of the parameters.
_target_: nsde_risk.scenarios.fhs_heston.HestonFhs
stiffness: 0
