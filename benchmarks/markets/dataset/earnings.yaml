# AAPL, IBM and BABA surfaces, 2018 to October 2021, with the earnings dates of the first two.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/earnings_surface.csv.gz
events: ${oc.env:LEAGUE_DATA}/earnings_dates.csv
test_start: "2020-01-01"
