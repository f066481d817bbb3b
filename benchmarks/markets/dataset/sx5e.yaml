# EURO STOXX 50 surfaces, mid-2014 to 2019.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/sx5e_surface.csv.gz
test_start: "2017-01-01"
