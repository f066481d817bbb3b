_target_: nsde_risk.scenarios.scaled.HistoricalScaled
