# The synthetic market's own law. Its settings come from the data set.
_target_: nsde_risk.scenarios.oracle.Oracle
