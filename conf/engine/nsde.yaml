_target_: nsde_risk.scenarios.nsde.NeuralSde
