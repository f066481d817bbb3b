"""From vendors' layouts to quotes in one set of units."""
