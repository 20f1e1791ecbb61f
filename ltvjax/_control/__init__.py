"""Gains: the worst case, the regulator and the filter."""
