# Nikkei 225 and SSE 50ETF surfaces, 2018 to October 2021. It is not in the league.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/holidays_surface.csv.gz
test_start: "2020-01-01"
