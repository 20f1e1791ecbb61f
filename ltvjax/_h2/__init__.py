"""The norm, the error, the loss, and their gradient by Theorem 1."""
