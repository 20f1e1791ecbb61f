"""The `reduce` function, and one file for each method."""
