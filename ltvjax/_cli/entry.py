"""Running a command: its settings, its output and its exit code."""

import io
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 on a problem with the input and 2 on bad usage."""
    arguments = parser().parse_args(argv)
    # These bring in JAX, which `--help` has done without.
    from .._base.results import AccuracyWarning, Note
    from . import commands

    _configure_jax()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A Windows code page lacks most letters, and a file's name may have any.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            figures, report = getattr(commands, arguments.command)(arguments)
        for warning in caught:
            if issubclass(warning.category, AccuracyWarning | Note):
                print(f"ltvjax: warning: {warning.message}", file=sys.stderr)
        print(json.dumps(_finite(figures)) if arguments.json else report, flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"ltvjax: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _finite(figures: object) -> object:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(figures, dict):
        return {name: _finite(value) for name, value in figures.items()}
    if isinstance(figures, list):
        return list(map(_finite, figures))
    return (
        None if isinstance(figures, float) and not math.isfinite(figures) else figures
    )


def _configure_jax() -> None:
    """Float64 and a compilation cache, unless JAX's own variables say otherwise."""
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        try:
            (cache := Path(home, "ltvjax")).mkdir(
                mode=0o700, parents=True, exist_ok=True
            )
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
