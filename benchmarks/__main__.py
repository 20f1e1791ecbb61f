"""Runs the benchmarks on JAX's default device and writes their tables into the docs."""

import argparse
import importlib
import os
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

SECTIONS = (
    "accuracy",
    "campaign",
    "scale",
    "field",
    "irka",
    "kernel",
    "gpu",
    "gradients",
    "loss",
    "training",
    "scheduled",
    "sign_off",
    "run_time",
    "selective",
    "ablation",
    "paper",
)
# These print comparisons, and write no table.
ON_REQUEST = ("release", "speed")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"any of {', '.join(SECTIONS)} (default: all), or {', '.join(ON_REQUEST)}",
    )
    parser.add_argument("--data", metavar="FOLDER", help="the folder of real models")
    arguments = parser.parse_args()
    sections = arguments.sections or SECTIONS
    if arguments.data:
        if not Path(arguments.data).is_dir():
            parser.error(f"there is no folder {arguments.data}")
        os.environ["LTVJAX_DATA"] = str(Path(arguments.data).resolve())
    for section in set(sections) - {*SECTIONS, *ON_REQUEST}:
        parser.error(f"there is no section {section}")
    for section in sections:
        importlib.import_module(f"benchmarks.{section}").main()
        jax.clear_caches()


if __name__ == "__main__":
    main()
