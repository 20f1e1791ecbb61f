"""Reduction of a constant system on an infinite horizon. It runs on the host."""
