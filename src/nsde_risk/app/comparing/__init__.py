"""Finished runs side by side: their variants, their verdict and the table of their metrics."""
