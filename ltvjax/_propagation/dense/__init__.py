"""Moving the states of a dense system across time, at any stiffness."""
