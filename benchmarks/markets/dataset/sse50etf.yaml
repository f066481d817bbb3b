# SSE 50ETF listed closes, 2015 to February 2019.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/sse50etf_chains.csv.gz
test_start: "2018-01-01"
