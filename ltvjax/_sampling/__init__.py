"""The door: from a model to arrays, with the checks that need its values."""
