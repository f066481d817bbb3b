"""Finished runs side by side: a verdict on them, or a table of their metrics.

A verdict is made in steps. ``variants`` sorts the runs by their settings, ``evidence`` reads their
losses, ``ranking`` compares those, ``ratios`` lays out ``comparison.csv``, and ``verdict`` puts it
all together. ``publish`` fetches the runs' files for that, and writes the result.
"""
