"""What was released keeps working: its signatures, and the code in its manual."""

import inspect
import json
import operator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv

HERE = Path(__file__).parent
SIGNATURES = json.loads((HERE / "signatures.json").read_text())


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    function = operator.attrgetter(name)(ltv)
    now = inspect.signature(
        function.__init__ if inspect.isclass(function) else function
    ).parameters
    for place, (argument, kind, default) in enumerate(SIGNATURES[name]):
        assert now[argument].kind.name == kind
        assert (
            kind == "KEYWORD_ONLY"
            or list(now)[place] == argument
            or kind == "VAR_KEYWORD"
        )
        # A bar now appears by itself in a terminal, and `False` still silences it.
        default = "None" if argument == "progress" else default
        assert default in (None, "...") or repr(now[argument].default) == default
    added = set(now) - {argument for argument, *_ in SIGNATURES[name]}
    assert all(
        now[argument].default is not inspect.Parameter.empty for argument in added
    )


@pytest.mark.parametrize("page", sorted(HERE.glob("*.txt")), ids=lambda page: page.stem)
def test_the_code_of_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(), str(page), "exec"), names := {})
    assert names["ltv"] is ltv


def test_tables_with_different_knots_still_stack():
    tables = [ltv.Sampled([0, knot, 1], [0.0, 1, 0], "linear") for knot in (0.25, 0.5)]
    batch = jax.tree.map(lambda *each: jnp.stack(each), *tables)
    np.testing.assert_allclose(jax.vmap(lambda table: table(0.25))(batch), [1, 0.5])


def test_results_are_pytrees_of_one_structure():
    method, grid = ltv.BalancedTruncation(), np.linspace(0, 2, 33)
    results = [
        ltv.reduce(ltv.examples.example1(), 1, method=method, ts=grid) for _ in "ab"
    ]
    batch = jax.tree.map(lambda *each: jnp.stack(each), *results)
    assert (
        batch.lower_bound <= results[0].lower_bound
    ).all() and batch.error.shape == (2,)
