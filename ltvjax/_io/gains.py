"""The gains of `lqr` and `kalman` in a .mat file: `gain`, with time last."""

from typing import Any

import numpy as np

from .._systems.discrete import Stack
from .._systems.sampled import Sampled
from .model import Loaded, Options, times_in
from .own_format import decode_gain
from .tabulation import for_linear_gain
from .variables import Refusal, Variables


def gain_variables(gain: Sampled | Stack, rtol: float) -> dict[str, Any]:
    if isinstance(gain, Stack):
        values, more = (
            np.asarray(gain.values),
            {"periodic": 1.0} if gain._repeats else {},
        )
    else:
        ts, values = for_linear_gain(gain, rtol)
        more = {"t": ts, "interpolation": "linear"}
        more |= {} if gain._period is None else {"period": np.array(gain._period)}
    return {"gain": np.moveaxis(values, 0, -1), "time_axis": "last", **more}


def holds_gain(variables: Variables) -> bool:
    own = {"gain", "time_axis", "t", "interpolation", "period", "periodic"}
    return {"gain", "time_axis"} <= variables.keys() <= own


def gain_in(variables: Variables, options: Options) -> Loaded:
    if any(options):
        raise Refusal("It holds a gain, to which no option applies.")
    arrays = {name: each.load() for name, each in variables.items()}
    arrays["gain"] = np.moveaxis(np.atleast_3d(arrays["gain"]), -1, 0)
    if "t" in arrays:
        arrays |= {
            "gain_t": times_in(arrays["t"]),
            "gain_interpolation": np.array("linear"),
        }
    return Loaded(decode_gain(arrays), {"gain": "gain"}, [])
