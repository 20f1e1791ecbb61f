"""What the command accepts."""

import argparse
import re
from typing import Any

from .. import __version__
from .methods import METHODS, method_name


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="ltvjax",
        description="Reduce linear time-varying systems over a finite horizon.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"ltvjax {__version__}")
    group = top.add_subparsers(title="commands", required=True, metavar="COMMAND")

    reduce = _command(group, "reduce", "find a model with few states")
    size = reduce.add_mutually_exclusive_group(required=True)
    size.add_argument("--order", type=int, metavar="R", help="the number of states")
    size.add_argument(
        "--rtol", type=float, metavar="E", help="find the least order with this error"
    )
    reduce.add_argument(
        "--method",
        type=method_name,
        choices=METHODS,
        default="tsia",
        help="tl- methods give a constant model of a constant system (default: tsia)",
    )
    for flag, purpose in (
        ("--schedules", "to fit it on"),
        ("--validation", "to judge it on"),
    ):
        reduce.add_argument(
            flag,
            nargs="+",
            action="extend",
            metavar="FILE",
            help=f"for an LPV plant: CSV files of t, p1, p2, ... {purpose}",
        )
    for port in "input", "output":
        reduce.add_argument(
            f"--{port}-weights",
            nargs="+",
            metavar="W",
            help=f"a factor for each {port}, or 'equal' to undo their units",
        )
    reduce.add_argument(
        "--closed-loop",
        action="store_true",
        help="reduce the coprime factors, as an unstable plant needs",
    )
    reduce.add_argument("--output", metavar="FILE", help="save to .npz, .mat or .csv")
    reduce.add_argument("--plot", metavar="FILE", help="draw to .png, .pdf or .svg")

    _command(group, "info", "show what was read, the norm and bounds on the error")

    compare = _command(
        group, "compare", "measure a reduced model's H2 and worst-case errors"
    )
    compare.add_argument("rom", metavar="ROM", help="the reduced model")

    simulate = _command(group, "simulate", "print the response as CSV")
    simulate.add_argument(
        "--input",
        metavar="FILE",
        help="CSV with the columns t, u1, u2, ... (default: a unit step on all inputs)",
    )
    simulate.add_argument(
        "--points",
        type=int,
        default=201,
        metavar="N",
        help="output times (default: 201); a discrete model has one for each step",
    )
    simulate.add_argument("--output", metavar="FILE", help="save to .csv")
    return top


def _name(text: str) -> tuple[str, str | None]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form A=Ac")
    return role, name or None


def _command(group: Any, name: str, summary: str) -> Any:
    command = group.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    # argparse takes -1e-3 for an option unless told that it is a number.
    command._negative_number_matcher = re.compile(r"^-\.?\d")
    command.set_defaults(command=name)
    command.add_argument(
        "model",
        metavar="MODEL",
        help="a .mat, .npz, .csv or .xlsx file, Matrix Market folder or example:NAME",
    )
    command.add_argument(
        "--horizon",
        type=float,
        nargs=2,
        metavar=("T0", "T1"),
        help="needed for constant matrices; tables default to their span",
    )
    command.add_argument(
        "--interpolation",
        choices=("cubic", "linear", "hold"),
        help="how to read MODEL's tables (default: cubic)",
    )
    command.add_argument(
        "--time-axis", choices=("first", "last"), help="where time is in MODEL's arrays"
    )
    command.add_argument(
        "--name",
        type=_name,
        action="append",
        default=[],
        metavar="ROLE=VARIABLE",
        help="the variable to take for a part of MODEL, as in A=Ac; D= means none",
    )
    command.add_argument(
        "--periodic",
        action="store_true",
        default=None,
        help="the horizon is one period",
    )
    command.add_argument("--json", action="store_true", help="print one JSON object")
    return command
