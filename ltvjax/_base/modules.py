"""A base for the private modules whose methods are called in the host's loops."""

import equinox as eqx


class LightModule(eqx.Module):
    """A pytree whose bound methods are not pytrees, and so can't be passed to `jit`.

    Equinox walks all of a module's leaves whenever one of its methods is looked up.
    """

    __getattribute__ = object.__getattribute__
