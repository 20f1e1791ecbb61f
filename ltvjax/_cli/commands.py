"""The commands. Each returns its figures, for `--json`, and its report."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import examples
from .._analysis.hankel import lower_bounds
from .._analysis.norms import h2_error, h2_norm
from .._analysis.simulation import simulate as simulate_system
from .._io.columns import csv_text, read_columns
from .._io.files import checked_destination, load, replacing, save
from .._reduction.methods.balanced_truncation import BalancedTruncation
from .._reduction.methods.gradient_descent import GradientDescent
from .._reduction.methods.time_limited import TimeLimitedBT, TimeLimitedTSIA
from .._reduction.methods.tsia import TSIA
from .._reduction.reduce import reduce as reduce_system
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem, is_constant, rebuilt

Answer = tuple[dict[str, Any], str]

METHODS = {
    "tsia": TSIA(),
    "bt": BalancedTruncation(),
    "descent": GradientDescent(),
    "tl-bt": TimeLimitedBT(),
    "tl-tsia": TimeLimitedTSIA(),
    "tl-descent": GradientDescent(constant=True),
}
_MOST_POINTS = 1_000_000


def method_name(text: str) -> str:
    """Our name for a method that is spelled as its class, or in any letter case."""
    letters = re.sub(r"[-_]", "", text.lower())
    for name, method in METHODS.items():
        if letters in (name.replace("-", ""), type(method).__name__.lower()):
            return name
    return text


def _open(name: str, horizon: Any, **options: Any) -> LTVSystem:
    if not name.startswith("example:"):
        return load(name, horizon=horizon, **options)
    if (example := name.removeprefix("example:")) not in examples.__all__:
        raise ValueError(
            f"There is no example {example!r}. "
            f"Choose from {', '.join(examples.__all__)}."
        )
    system = getattr(examples, example)()
    return system if horizon is None else rebuilt(system, t0=horizon[0], t1=horizon[1])


def _model(arguments: Namespace) -> LTVSystem:
    options = dict(interpolation=arguments.interpolation, time_axis=arguments.time_axis)
    return _open(arguments.model, arguments.horizon, **options)


def _heading(name: str, system: LTVSystem) -> str:
    kind = "constant" if is_constant(system) else "time-varying"
    counts = {
        "state": system.order,
        "input": system.num_inputs,
        "output": system.num_outputs,
    }
    sizes = ", ".join(f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items())
    return f"{name}: {sizes}, {kind} on [{system.t0:g}, {system.t1:g}]"


def reduce(arguments: Namespace) -> Answer:
    output = arguments.output and checked_destination(arguments.output)
    picture = arguments.plot and checked_destination(
        arguments.plot, (".png", ".pdf", ".svg")
    )
    system = _model(arguments)
    result = reduce_system(
        system,
        arguments.order,
        rtol=arguments.rtol,
        method=METHODS[arguments.method],
        progress=sys.stderr.isatty() or not arguments.json,
    )
    lines = [_heading(arguments.model, system), str(result)]
    if output:
        save(output, result)
        lines.append(f"Saved the model to {output}.")
    if picture:
        from matplotlib.figure import Figure

        from .. import plot

        page = Figure(figsize=(11, 10), layout="constrained")
        plot.overview(system, result, ax=page.subplots(3, 2))
        with replacing(picture) as file:
            page.savefig(file, format=picture.suffix[1:].lower())
        lines.append(f"Drew the overview in {picture}.")
    names = "norm", "error", "relative_error", "lower_bound"
    figures = {name: float(getattr(result, name)) for name in names}
    return {"order": result.rom.order, **figures}, "\n".join(lines)


def info(arguments: Namespace) -> Answer:
    system = _model(arguments)
    norm, bounds = float(h2_norm(system)), lower_bounds(system)[1:].tolist()
    lines = [_heading(arguments.model, system), f"norm {norm:.7g}", ""]
    lines.append("order  lower bound on the error  relative")
    for order, bound in enumerate(bounds[:40], 1):
        lines.append(f"{order:5}  {bound:24.3e}  {bound / (norm or 1):.2e}")
        if bound <= 1e-9 * norm:
            break
    names = "order", "num_inputs", "num_outputs", "t0", "t1"
    figures = {name: getattr(system, name) for name in names}
    return figures | {"norm": norm, "lower_bounds": bounds}, "\n".join(lines)


def compare(arguments: Namespace) -> Answer:
    system = _model(arguments)
    rom = _open(arguments.rom, (system.t0, system.t1))
    error, norm = float(h2_error(system, rom)), float(h2_norm(system))
    relative = error / (norm or 1)
    report = (
        f"{_heading(arguments.model, system)}\n{_heading(arguments.rom, rom)}\n"
        f"norm            {norm:.7g}\nerror           {error:.4g}\n"
        f"relative error  {relative:.4g}"
    )
    return dict(
        order=rom.order, norm=norm, error=error, relative_error=relative
    ), report


def simulate(arguments: Namespace) -> Answer:
    output = arguments.output and checked_destination(arguments.output, (".csv",))
    if not 2 <= arguments.points <= _MOST_POINTS:
        raise ValueError(f"--points must be between 2 and {_MOST_POINTS:,}.")
    system = _model(arguments)
    u = (
        _signal(Path(arguments.input))
        if arguments.input
        else np.ones(system.num_inputs)
    )
    ts = np.linspace(system.t0, system.t1, arguments.points)
    ys = np.asarray(simulate_system(system, u, ts))
    report = csv_text({"t": ts} | {f"y{k}": y for k, y in enumerate(ys.T, 1)})
    if output:
        with replacing(output) as file:
            file.write(report.encode())
        report = f"Saved the response to {output}."
    return {"t": ts.tolist(), "y": ys.tolist()}, report.rstrip()


def _signal(path: Path) -> Sampled:
    pattern = re.compile(r"u[_(\[ ]?(\d*)[)\]]?", re.IGNORECASE)
    try:
        columns, _ = read_columns(path, pattern.fullmatch, "u1")
        ts = columns.pop("t")
        names = sorted(columns, key=lambda name: int(re.sub(r"\D", "", name) or 0))
        return Sampled(
            ts, np.stack([columns[name] for name in names], axis=1), "linear"
        )
    except ValueError as error:
        raise ValueError(f"Can't read {path}. {error}") from error
