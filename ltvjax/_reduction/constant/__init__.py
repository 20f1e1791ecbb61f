"""Reduction of a constant system to a constant model."""
