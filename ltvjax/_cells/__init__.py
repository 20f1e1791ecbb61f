"""Crossing one cell of time at any stiffness, and choosing the cells."""
