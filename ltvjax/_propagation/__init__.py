"""Moving blocks of states across cells of time, and choosing the cells."""
