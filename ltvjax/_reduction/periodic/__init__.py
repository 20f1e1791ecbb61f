"""Reduction of a periodic system: a sequence whose two ends are joined."""
