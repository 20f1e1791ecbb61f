"""The variable names that a model file may use."""

from collections.abc import Iterable

from .limits import Refusal

MATRICES = ("A", "B", "C", "D", "E")
TIME_NAMES = ("t", "time", "ts", "tgrid", "times", "t_grid", "tout", "tvec")
# Settings that our own files carry, and that anyone else's may.
SETTINGS = ("t0", "t1", "breakpoints", "interpolation", "time_axis")
_KNOWN = {name.lower(): name for name in (*MATRICES, *SETTINGS)}


def canonical(name: str) -> str | None:
    """Our spelling of a variable's name, or `None` if it is not one we read."""
    if name == "Ts":
        # MATLAB's sample time, if it turns out to be one number.
        return name
    lowered = name.strip().lower()
    return "t" if lowered in TIME_NAMES else _KNOWN.get(lowered)


def chosen(names: Iterable[str]) -> dict[str, str]:
    """For each variable that we read, its name in the file.

    Where two differ only in letter case, as `B` and `b`, our own spelling wins. `T` is
    the time vector only if nothing else is, since it often names the horizon.
    """
    groups: dict[str, list[str]] = {}
    for name in names:
        if key := canonical(name):
            groups.setdefault(key, []).append(name)
    for key, group in groups.items():
        if key == "t" and len(group) > 1 and "T" in group:
            group.remove("T")
        if len(group) > 1 and key not in group:
            raise Refusal(
                f"Both {group[0]} and {group[1]} could be {key}. Rename the one that "
                f"is meant to {key}."
            )
    return {key: key if key in group else group[0] for key, group in groups.items()}
