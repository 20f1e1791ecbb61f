"""From a large system to a small dense one, found on the host with SciPy."""
