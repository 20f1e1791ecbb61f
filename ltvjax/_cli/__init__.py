"""The `ltvjax` command."""

from .entry import main

__all__ = ["main"]
