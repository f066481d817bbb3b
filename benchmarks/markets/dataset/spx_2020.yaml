# S&P 500 surfaces, March 2020 to May 2025.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/spx_2020_surface.csv.gz
test_start: "2022-06-01"
