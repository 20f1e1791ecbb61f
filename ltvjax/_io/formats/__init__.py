"""A reader for each kind of file. Each lists variables, and chooses none."""
