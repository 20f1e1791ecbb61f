"""The methods that a user can choose, a file for each."""
