"""Histories with holes, completed from the moves of other underlyings."""
