# KOSPI 200 surfaces, September 2014 to June 2019.
defaults:
  - files

paths:
  - ${oc.env:LEAGUE_DATA}/kospi200_surface.csv.gz
test_start: "2017-01-01"
