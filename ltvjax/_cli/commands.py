"""The commands. Each returns its figures, for `--json`, and its report."""

import io
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ltvjax

from .. import examples
from .._analysis.simulation import simulate as simulate_system
from .._base.results import Note, warn
from .._control.gain import l2_gain
from .._h2.channels import channel_energies, of_ports, relative
from .._h2.norms import h2_error, h2_norm
from .._io.formats.columns import read_columns, write_columns
from .._io.loading import loaded, on_horizon
from .._io.model import Loaded, Options, with_periodicity
from .._io.saving import checked_destination, replacing, require_holdable, save
from .._io.variables import damage_named
from .._reduction.reduce import reduce as reduce_system
from .._reduction.summary import on_channels
from .._systems import lpv
from .._systems.base import System, in_words, summary
from .._systems.discrete import DiscreteSystem
from .._systems.lpv import LPVSystem
from .._systems.sampled import Sampled
from .methods import METHODS

Answer = tuple[dict[str, Any], str]

_MOST_POINTS = 1_000_000


def _open(name: str, options: Options) -> Loaded:
    if not name.startswith("example:"):
        if callable((found := loaded(name, options)).system):
            raise ValueError(
                f"{name} holds a gain or a layer, and this command needs a system."
            )
        return found
    if (example := name.removeprefix("example:")) not in examples.__all__:
        raise ValueError(
            f"There is no example {example!r}. "
            f"Choose from {', '.join(examples.__all__)}."
        )
    if any(options[1:4]):
        raise ValueError(
            f"{name} is built in, so --interpolation, --time-axis and --name "
            "don't apply."
        )
    system = on_horizon(getattr(examples, example)(), options.horizon)
    return Loaded(with_periodicity(system, options.periodic), {}, [])


def _model(arguments: Namespace) -> Loaded:
    how = arguments.horizon, arguments.interpolation, arguments.time_axis
    return _open(
        arguments.model, Options(*how, dict(arguments.name), arguments.periodic)
    )


def _heading(name: str, system: System | LPVSystem) -> str:
    words = lpv.summary(system) if isinstance(system, LPVSystem) else summary(system)
    return f"{name}: {words}"


def _require_schedule_free(system: Any, name: str) -> Any:
    if isinstance(system, LPVSystem):
        raise ValueError(
            f"{_heading(name, system)}. This command needs a system without signals; "
            "only reduce takes a plant, with --schedules."
        )
    return system


def reduce(arguments: Namespace) -> Answer:
    output = arguments.output and checked_destination(arguments.output)
    picture = arguments.plot and checked_destination(
        arguments.plot, (".png", ".pdf", ".svg")
    )
    system = _model(arguments).system
    if output:
        require_holdable(output, system)
    kind, keywords = METHODS[arguments.method]
    schedules, validation = (
        files and [_schedule(Path(file), system) for file in files]
        for files in (arguments.schedules, arguments.validation)
    )
    if isinstance(system, LPVSystem) and not schedules:
        raise ValueError(f"{_heading(arguments.model, system)}. Give it --schedules.")
    result = reduce_system(
        system,
        arguments.order,
        rtol=arguments.rtol,
        method=getattr(ltvjax, kind)(**keywords),
        schedules=schedules,
        validation=validation,
        input_weights=_weights(arguments.input_weights),
        output_weights=_weights(arguments.output_weights),
        closed_loop=arguments.closed_loop,
    )
    lines = [_heading(arguments.model, system), str(result)]
    if output:
        save(output, result)
        lines.append(f"Saved the model to {output}.")
    if picture:
        from matplotlib.figure import Figure

        from .. import plot

        page = Figure(figsize=(11, 7.5 if schedules else 13), layout="constrained")
        plot.overview(system, result, ax=page.subplots(2 if schedules else 4, 2))
        with replacing(picture) as file:
            page.savefig(file, format=picture.suffix[1:].lower())
        lines.append(f"Drew the overview in {picture}.")
    names = "norm", "error", "relative_error", "lower_bound"
    names += ("validation_error",) if validation else ()
    figures = {name: float(getattr(result, name)) for name in names}
    channels = (
        {} if result.closed_loop else {"channel_errors": result.channel_errors.tolist()}
    )
    return {"order": result.rom.order, **figures, **channels}, "\n".join(lines)


def _weights(words: list[str] | None) -> Any:
    if words is None or words == ["equal"]:
        return words and words[0]
    try:
        return [float(x) for word in words for x in word.split(",") if x]
    except ValueError:
        raise ValueError(
            f"Weights are numbers or 'equal', not {' '.join(words)!r}."
        ) from None


def info(arguments: Namespace) -> Answer:
    from .._analysis.hankel import lower_bounds

    system, sources, ignored = _model(arguments)
    _require_schedule_free(system, arguments.model)
    norm, bounds = float(h2_norm(system)), lower_bounds(system)[1:].tolist()
    lines = [_heading(arguments.model, system)]
    if sources:
        lines.append("read " + ", ".join(f"{k} from {x}" for k, x in sources.items()))
    if ignored:
        lines.append(f"ignored {', '.join(ignored)}")
    lines += [f"norm {norm:.7g}", "", "order  lower bound on the error  relative"]
    for order, bound in enumerate(bounds[:40], 1):
        lines.append(f"{order:5}  {bound:24.3e}  {bound / (norm or 1):.2e}")
        if bound <= 1e-9 * norm:
            break
    names = "order", "num_inputs", "num_outputs", "t0", "t1"
    figures = {name: getattr(system, name) for name in names}
    figures |= {
        "norm": norm,
        "lower_bounds": bounds,
        "read": sources,
        "ignored": ignored,
    }
    return figures, "\n".join(lines)


def compare(arguments: Namespace) -> Answer:
    system = _require_schedule_free(_model(arguments).system, arguments.model)
    horizon = None if system.periodic else (system.t0, system.t1)
    rom = _open(arguments.rom, Options(horizon, periodic=system.periodic)).system
    _require_schedule_free(rom, arguments.rom)
    error, norm = float(h2_error(system, rom)), float(h2_norm(system))
    figures: dict[str, Any] = dict(
        order=rom.order, norm=norm, error=error, relative_error=error / (norm or 1)
    )
    report = (
        f"{_heading(arguments.model, system)}\n{_heading(arguments.rom, rom)}\n"
        f"norm            {norm:.7g}\nerror           {error:.4g}\n"
        f"relative error  {figures['relative_error']:.4g}"
    )
    if system.num_inputs * system.num_outputs > 1:
        energies = channel_energies(system, rom)
        figures["channel_errors"] = relative(of_ports(energies, rom)).tolist()
        report += "".join(
            f"\n{k:16}{x}" for k, x in on_channels(energies, rom, None).items()
        )
    if not system.periodic:
        figures["worst_case_error"] = gain = float(l2_gain(system - rom).gain)
        report += f"\nworst-case      {gain:.4g} for an input of unit energy"
    return figures, report


def simulate(arguments: Namespace) -> Answer:
    output = arguments.output and checked_destination(arguments.output, (".csv",))
    if not 2 <= arguments.points <= _MOST_POINTS:
        raise ValueError(f"--points must be between 2 and {_MOST_POINTS:,}.")
    system = _require_schedule_free(_model(arguments).system, arguments.model)
    u: Any = (
        _table(Path(arguments.input), "u")
        if arguments.input
        else np.ones(system.num_inputs)
    )
    if isinstance(system, DiscreteSystem):
        ts = system.dt * np.arange(system.steps)
        ys = np.asarray(simulate_system(system, u))
    else:
        ts = np.linspace(system.t0, system.t1, arguments.points)
        ys = np.asarray(simulate_system(system, u, ts))
    labels = [f"y{k}" for k in range(1, system.num_outputs + 1)]
    if np.iscomplexobj(ys):
        labels = [f"{label}_{part}" for label in labels for part in ("real", "imag")]
        ys = np.stack([ys.real, ys.imag], axis=-1).reshape(len(ts), -1)  # pyright: ignore[reportAttributeAccessIssue]
    write_columns(text := io.StringIO(), ["t", *labels], np.c_[ts, ys])
    report = text.getvalue()
    if output:
        with replacing(output) as file:
            file.write(report.encode())
        report = f"Saved the response to {output}."
    return {"t": ts.tolist(), "y": ys.tolist()}, report.rstrip()


def _schedule(path: Path, plant: Any) -> Sampled:
    table = _table(path, "p")
    if isinstance(plant, LPVSystem):
        if (found := table.values.shape[1]) != plant.num_signals:
            raise ValueError(
                f"{path} has columns for {in_words(dict(signal=found))}, but the plant "
                f"has {plant.num_signals}: name them p1 to p{plant.num_signals}."
            )
        try:
            lpv.signals_of(plant, table)
        except ValueError as error:
            raise ValueError(f"In {path}: {error}") from None
    return table


def _table(path: Path, letter: str) -> Sampled:
    """The columns `u1`, `u2`, ... of inputs, or those of a schedule's signals `p`."""
    pattern = re.compile(rf"{letter}[_(\[ ]?(\d*)[)\]]?", re.IGNORECASE)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with damage_named("a table"):
            table = read_columns(path, pattern.fullmatch, f"{letter}1")
        labels, values = table[:2]
        if table.note:
            warn(f"In {path}: {table.note}", Note)
        numbers = [int(re.sub(r"\D", "", label) or 1) for label in labels[1:]]
        for label in table.ignored:
            match = re.match(
                rf"({letter}[_(\[ ]?(\d+)[)\]]?)[\W_]", label, re.IGNORECASE
            )
            if match and int(match[2]) not in numbers:
                raise ValueError(
                    f"The column {label!r} may or may not be {match[1]!r}. If it is, "
                    f"put the other words in brackets, as in '{match[1]} (note)'. If "
                    "not, rename it."
                )
        first = min(*numbers, 1)
        if missing := set(range(first, first + len(numbers))) - set(numbers):
            raise ValueError(
                f"It has the columns {', '.join(labels[1:])}, but none for "
                f"{letter}{min(missing)}. "
                f"Every {'input' if letter == 'u' else 'signal'} needs one, zeros too."
            )
        return Sampled(values[:, 0], values[:, 1 + np.argsort(numbers)], "linear")
    except ValueError as error:
        raise ValueError(f"Can't read {path}. {error}") from error
