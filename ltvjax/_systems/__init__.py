"""What a model is: its coefficients, its checks and where it comes from."""

from . import connections as connections  # which gives systems their `+` and `-`
from . import ports as ports  # and their `*` and `[]`
