# The adaptive engine for margin setters: a long-run floor, and a calmer response to news.
_target_: nsde_risk.scenarios.adaptive.AdaptiveSde
floor: 0.85
response: 0.3
covariance_weight: 0.4
network_weight: 0.4
