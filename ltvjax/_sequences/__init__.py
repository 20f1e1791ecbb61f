"""Algorithms on a sequence of steps, which know nothing of time or of the user."""
