"""Which of a file's variables play which part in the model."""

from collections.abc import Mapping
from typing import NamedTuple

from .variables import CLOSED_STRUCT, EXPORT_ADVICE, OBJECT, Refusal, Variables

MATRICES = ("A", "B", "C", "D", "E")
SECOND_ORDER = ("M", "K", "Cv")
ENDS = ("initial_states", "final_outputs")
SETTINGS = (
    "t0",
    "t1",
    "steps",
    "breakpoints",
    "interpolation",
    "time_axis",
    "periodic",
)
ROLES = (*MATRICES, *SECOND_ORDER, *ENDS, "t", "dt", *SETTINGS)
TIME_NAMES = ("t", "time", "ts", "tgrid", "times", "t_grid", "tout", "tvec")
SAMPLE_TIMES = (
    "ts",
    "dt",
    "t_s",
    "sample_time",
    "sampletime",
    "sampling_time",
    "tsample",
)
_MASSES = ("m", "mass")
_POSITION_OUTPUTS = ("cp", "cq", "co", "cout", "l")

Names = Mapping[str, str | None]


class Casting(NamedTuple):
    """The variable in each role, and those that might be in one if their shapes fit."""

    roles: dict[str, str]
    doubtful: dict[str, list[str]]
    # The roles that the user settled, which are not questioned.
    settled: frozenset[str]


def is_usual(name: str) -> bool:
    """Whether a variable of this name is likely to be part of a model."""
    leaf = name.rpartition(".")[2].lower().removesuffix("_terms")
    return leaf in map(str.lower, (*ROLES, *TIME_NAMES, "features"))


def advice(role: str, name: str) -> str:
    return (
        f"Pass names={{{role!r}: {name!r}}} if it is, or "
        f"names={{{role!r}: None}} if it "
        f"is not; on the command line, --name {role}={name} or --name {role}=."
    )


def cast(variables: Variables, names: Names) -> Casting:
    origins = {each.origin: name for name, each in variables.items() if each.origin}
    names = {
        role: x if x is None or x in variables else origins.get(x, x)
        for role, x in names.items()
    }
    for role, name in names.items():
        if role not in ROLES:
            raise Refusal(f"names has the key {role!r}, not one of {', '.join(ROLES)}.")
        if name is not None and name not in variables:
            raise Refusal(f"It has no variable {name!r}, but {_listed(variables)}.")
    chosen = {role: name for role, name in names.items() if name is not None}
    free = {
        k: v
        for k, v in variables.items()
        if k not in chosen.values() and not v.is_empty
    }
    scope = _scope(free, chosen)
    own, outer = _members(free, scope), _members(free, "") if scope else {}
    roles, doubtful = _matrices(variables, own, outer, chosen), {}
    if "A" in roles:
        doubtful = _doubts(free, own, outer, roles)
    for members in own, outer:
        roles = _settings(free, members, names) | roles
    roles = {role: name for role, name in roles.items() if role not in names} | chosen
    if not _is_complete(roles):
        for name in roles.values():
            # A fault in what is there says more than what is not.
            variables[name].load()
        raise Refusal(_incomplete(variables, roles))
    doubtful = {
        role: found for role, found in doubtful.items() if role not in {*names, *roles}
    }
    return Casting(roles, doubtful, frozenset(names))


def _members(variables: Variables, scope: str) -> dict[str, str]:
    """The full name of each variable in one struct, by the name of its field."""
    split = ((name.rpartition("."), name) for name in variables)
    return {leaf: name for (prefix, _, leaf), name in split if prefix == scope}


def _spelled(members: dict[str, str], role: str) -> str | None:
    """Our own spelling wins, and else any letter case."""
    others = [name for leaf, name in members.items() if leaf.lower() == role.lower()]
    return members.get(role) or next(iter(others), None)


def _is_complete(roles: Mapping[str, object]) -> bool:
    dynamics = "A" in roles or ("M" in roles and "K" in roles)
    driven = "B" in roles or "initial_states" in roles
    return dynamics and driven and any(x in roles for x in ("C", "Cv", "final_outputs"))


def _scope(variables: Variables, chosen: dict[str, str]) -> str:
    """The struct that holds the model, or nothing for the top of the file."""
    for name in (chosen[role] for role in "AMBC" if role in chosen):
        if _members(variables, scope := name.rpartition(".")[0]):
            return scope
    scopes = {}
    for scope in dict.fromkeys(name.rpartition(".")[0] for name in variables):
        members = _members(variables, scope)
        found = [x for role in "ABC" if (x := _spelled(members, role))]
        if _spelled(members, "A") or (
            _spelled(members, "M") and _spelled(members, "K")
        ):
            # Loose scalars named a, b and c are the least likely to be a model.
            loose = all(variables[x].is_scalar and x.islower() for x in found)
            scopes[scope] = not loose, len(found), not scope
    # A struct that can't be read may hold the model, unless the top has a whole one.
    if scopes.get("") != (True, 3, True):
        for closed in (x for x in variables.values() if x.kind == CLOSED_STRUCT):
            closed.load()
    best = [scope for scope, rank in scopes.items() if rank == max(scopes.values())]
    if len(best) > 1:
        raise Refusal(
            f"It holds several models ({', '.join(best)}). Pick one, as in "
            f"names={{'A': '{best[0]}.A'}} or --name A={best[0]}.A."
        )
    return best[0] if best else ""


def _matrices(
    variables: Variables,
    own: dict[str, str],
    outer: dict[str, str],
    chosen: dict[str, str],
) -> dict[str, str]:
    def find(role: str) -> str | None:
        return chosen.get(role) or _spelled(own, role) or _spelled(outer, role)

    A, structural = find("A"), find("M") and find("K")
    if (
        structural
        and "A" not in chosen
        and (not A or (variables[A].is_scalar and A.islower()))
    ):
        return _structure(
            variables,
            own,
            {k: x for k in ["M", "K", "D", "E", "B", "C", "Cv"] if (x := find(k))},
            chosen,
        )
    roles = {role: name for role in "ABC" if (name := find(role))}
    # A model in small letters has its d and e in small letters too.
    small = any(name.rpartition(".")[2].islower() for name in roles.values())
    for role in "DE":
        name = own.get(role) or (small and own.get(role.lower()))
        if name and not (name[-1] == "e" and variables[name].is_scalar):
            roles[role] = name
    return roles


def _structure(
    variables: Variables,
    own: dict[str, str],
    found: dict[str, str],
    chosen: dict[str, str],
) -> dict[str, str]:
    """`M`, `K` and a damping called D, E or C. In the last case, `Cp` is the output."""

    def is_square(role: str) -> bool:
        shapes = [
            (variables[found[x]].shape or ())[:2] for x in (role, "M") if x in found
        ]
        return role in found and shapes[0] == shapes[1]

    outputs = next((x for k in _POSITION_OUTPUTS if (x := _spelled(own, k))), None)
    damping = next((role for role in "DE" if role in chosen or is_square(role)), None)
    if damping is None and is_square("C") and "C" not in chosen:
        if not outputs and "Cv" not in found:
            raise Refusal(
                f"Beside M and K, {found['C']} could be the damping or the "
                "outputs. Save "
                "the outputs as Cp, or pass names={'C': ..., 'D': ...} (--name C=...)."
            )
        damping = "C"
    roles = {role: name for role, name in found.items() if role not in ("E", damping)}
    roles |= {"D": found[damping]} if damping else {}
    return ({"C": outputs} if outputs else {}) | roles


def _doubts(
    variables: Variables,
    own: dict[str, str],
    outer: dict[str, str],
    roles: dict[str, str],
) -> dict[str, list[str]]:
    leaves = [(leaf.lower(), name) for leaf, name in [*own.items(), *outer.items()]]
    strays = [name for name, each in variables.items() if each.kind == "a stray file"]
    found = {
        "D": [name for leaf, name in leaves if leaf == "d"],
        "E": [name for leaf, name in leaves if leaf == "e" or leaf in _MASSES] + strays,
    }
    return {
        role: [x for x in names if x not in roles.values()]
        for role, names in found.items()
    }


def _settings(
    variables: Variables, members: dict[str, str], names: Names
) -> dict[str, str]:
    roles = {role: members[role] for role in ("t0", "t1", "steps") if role in members}
    spelled = {role: _spelled(members, role) for role in (*ENDS, *SETTINGS[3:])}
    roles |= {role: name for role, name in spelled.items() if name}
    for role, spellings, scalar in ("t", TIME_NAMES, False), ("dt", SAMPLE_TIMES, True):
        found = {
            leaf: name
            for leaf, name in members.items()
            if leaf.strip().lower() in spellings
            and (shape := variables[name].shape) is not None
            and sum(size > 1 for size in shape) == (not scalar)
        }
        # `T` is the time only if nothing else is, since it often names the horizon.
        found = {leaf: name for leaf, name in found.items() if leaf != "T"} or found
        if preferred := found.get("Ts" if scalar else "t"):
            roles[role] = preferred
        elif len(found) > 1 and role not in names:
            first, second = list(found.values())[:2]
            raise Refusal(
                f"Both {first} and {second} could be {role}. {advice(role, first)}"
            )
        elif found:
            roles[role] = next(iter(found.values()))
    return roles


def _listed(variables: Variables) -> str:
    more = ", ..." if len(variables) > 20 else ""
    return ", ".join(list(variables)[:20]) + more or "no variables at all"


def _incomplete(variables: Variables, roles: dict[str, str]) -> str:
    objects = [name for name, each in variables.items() if each.kind == OBJECT]
    if objects and "A" not in roles:
        return (
            f"It holds no matrix A, but an object ({', '.join(objects)}). "
            f"{EXPORT_ADVICE}"
        )
    if any(x.is_empty and k.rpartition(".")[2] == "A" for k, x in variables.items()):
        return "Its A is empty, so it is a static gain, and has no states to reduce."
    missing = next(role for role in "ABC"["M" in roles :] if role not in roles)
    return (
        f"The matrix {missing} is missing. It has {_listed(variables)}. If one "
        "of those "
        f"is meant, pass names={{{missing!r}: ...}}, or --name {missing}=... on the "
        "command line."
    )
