"""Adaptive solves, on the host and by diffrax."""
