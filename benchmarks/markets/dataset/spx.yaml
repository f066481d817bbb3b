# S&P 500 surfaces, 2005 to 2019.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/spx_surface.csv.gz
test_start: "2015-01-01"
