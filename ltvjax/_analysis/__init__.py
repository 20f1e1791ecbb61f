"""Gramians, responses and stability."""
