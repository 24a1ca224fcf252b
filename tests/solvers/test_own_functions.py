"""A user's function is known by the values that it uses now, wherever it keeps them."""

import types

import numpy as np
import pytest

import slicerecon
from slicerecon import ParallelGeometry, SliceReconError, SolverSettings
from slicerecon._functions import UserFunction
from slicerecon._solvers.own_parts import own_pair


def test_settings_that_are_used_again_take_the_present_globals(scan):
    limit = [2]
    settings = SolverSettings(stop=lambda step: step.number == limit[0])
    for limit[0] in (2, 3):
        result = slicerecon.reconstruct(scan, f"{limit[0]}.zarr", settings=settings, slices=2)
        assert result["iterations"].values.item() == limit[0]


def test_a_pair_is_made_again_when_its_globals_change():
    geometry, gain = ParallelGeometry(angles_rad=[0, 1], bins=2), [1]

    def pair(_):
        return gain[0] * np.eye(4), None

    for gain[0] in (1, 2):
        assert own_pair(UserFunction("projector", pair), geometry).forward.A[0, 0] == gain[0]


@pytest.mark.parametrize(
    "source",
    [
        "mine.inner.LIMIT = {}\ndef rule(step): return step.number > mine.inner.LIMIT",
        "def rule(step): return step.number > rule.limit\nrule.limit = {}",
        "class Rule:\n _limit = {}\n def __call__(s, step): return s._limit\nrule = Rule()",
    ],
    ids=["a module of the user's", "a function's attribute", "a class's private value"],
)
def test_a_fingerprint_follows_values_that_are_no_plain_globals(source):
    def fingerprint(limit):
        names = {"mine": types.ModuleType("mine")}
        names["mine"].inner, names["mine"].unused = types.ModuleType("mine.inner"), object()
        exec(source.format(limit), names)
        return UserFunction("stop", names["rule"]).fingerprint

    assert fingerprint(2) == fingerprint(2) != fingerprint(3)


def test_a_lambda_whose_square_overflows_is_refused_by_name():
    with pytest.raises(SliceReconError, match="param function lambda gave 1e"):
        slicerecon.solve(np.eye(3), None, np.ones(3), nonnegative=True, param=lambda _: 1e200)
