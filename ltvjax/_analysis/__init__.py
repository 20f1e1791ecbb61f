"""Gramians, norms, derivatives and simulation."""
