_target_: nsde_risk.scenarios.historical.HistoricalIv
