"""Reduction of a continuous system to a time-varying model."""
