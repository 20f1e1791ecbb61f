"""Constant systems on an infinite horizon, beside the best of several runs of IRKA."""

from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import ltvjax as ltv

from .harness import HAVE_DATA, seconds, write_table
from .models import DATA
from .reference import modal_error

MODELS, ORDERS, STARTS = ("building", "CDplayer", "iss", "beam"), range(1, 21), 12


def matrices(name: str) -> list[np.ndarray]:
    stored = scipy.io.loadmat(DATA / "slicot" / f"{name}.mat")
    return [scipy.sparse.coo_array(stored[k]).toarray().astype(float) for k in "ABC"]


def random_start(rates: np.ndarray, order: int, m: int, p: int, seed: int) -> dict:
    """Real shifts for even seeds and pairs for odd ones, spread over the rates."""
    rng, pairs = np.random.default_rng([order, seed]), order // 2 * (seed % 2)
    sizes = np.exp(rng.uniform(*np.log([rates.min(), rates.max()]), order - pairs))
    turned = sizes[:pairs] * np.exp(1j * rng.uniform(0, np.pi / 2, pairs))
    b, c = (rng.standard_normal((order - pairs, k)) for k in (m, p))
    return dict(
        sigma=np.r_[sizes[pairs:], turned, turned.conj()],
        b=np.r_[b[pairs:], b[:pairs], b[:pairs]],
        c=np.r_[c[pairs:], c[:pairs], c[:pairs]],
    )


def irka_models(A: np.ndarray, B: np.ndarray, C: np.ndarray, order: int) -> list:
    """One from each start, by pyMOR with its default settings."""
    from pymor.core.logger import log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.h2 import IRKAReductor

    is_sparse = np.count_nonzero(A) < A.size / 10
    full = LTIModel.from_matrices(scipy.sparse.csc_array(A) if is_sparse else A, B, C)
    rates, found = np.abs(np.linalg.eigvals(A)), []
    for seed in range(STARTS):
        start = random_start(rates, order, B.shape[1], len(C), seed)
        with log_levels({"pymor": "ERROR"}):
            Ar, Br, Cr, _, Er = IRKAReductor(full).reduce(start).to_matrices("dense")
        undo = np.eye(len(Ar)) if Er is None else np.linalg.inv(Er)
        found.append((undo @ Ar, undo @ Br, Cr))
    return found


def comparison(name: str, order: int) -> dict[str, Any]:
    A, B, C = full = matrices(name)
    system = ltv.LTVSystem(A, B, C, t0=0, t1=1, periodic=True)
    result, own_time = seconds(partial(ltv.reduce, system, order))
    models, their_time = seconds(partial(irka_models, A, B, C, order))
    ours = [np.asarray(getattr(result.rom, k)(0.0)) for k in "ABC"]
    own, *theirs = modal_error(full, [ours, *models])
    return dict(own=own, best=min(theirs), times=(own_time, their_time))


def row(name: str) -> list[str]:
    found = [comparison(name, order) for order in ORDERS]
    own, best, times = (np.array([x[k] for x in found]) for k in found[0])
    return [
        name,
        *(f"{own[k - 1]:.3g} / {best[k - 1]:.3g}" for k in (5, 10, 20)),
        f"{(own / best).min():.3f} to {(own / best).max():.3f}",
        str((np.diff(own) > 1e-6 * own[1:]).sum()),
        *(f"{x:.1f}" for x in times.mean(axis=0)),
    ]


def main() -> None:
    if not HAVE_DATA:
        print("The SLICOT models are absent, so IRKA is not compared.")
        return
    errors = [f"order {order}: ours / IRKA" for order in (5, 10, 20)]
    others = "ratio, all orders", "orders worse than the last"
    times = "ours (s)", f"{STARTS} runs of IRKA (s)"
    write_table("irka", ["model", *errors, *others, *times], map(row, MODELS))
