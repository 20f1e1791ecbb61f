"""A selective layer with fewer states, fitted on many sequences."""
