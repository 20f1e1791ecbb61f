"""Small dense projections for large systems, found on the host with SciPy."""
