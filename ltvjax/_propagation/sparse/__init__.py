"""Small dense stand-ins for large systems, found on the host with SciPy."""
