_target_: nsde_risk.scenarios.historical.HistoricalIv
filtered: false
