"""What each release offered is still there. tests/store opens and resumes its stores."""

import inspect
import json
import signal
import typing
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import slicerecon
from slicerecon import SliceReconError, _keywords
from slicerecon._cli import commands
from slicerecon._settings import ExportSettings, Group
from tests.released.surface import surface

RELEASED = [
    pytest.param(name, offered, id=f"{path.stem}-{name}")
    for path in sorted(Path(__file__).parent.glob("*.json"))
    for name, offered in json.loads(path.read_text()).items()
]
# With any explicit rule, auto is what the default was.
WIDENED = {"back KEYWORD_ONLY 'pixel'": "back KEYWORD_ONLY 'auto'"}
# The changelog says so. False still means never.
WIDENED |= {"rings KEYWORD_ONLY False": "rings KEYWORD_ONLY None"}
# These took the flags of a command as **options, and now spell them out.
COMMANDS = {"reconstruct": "submit", "compare": "compare", "simulate": "simulate"}


@pytest.mark.parametrize(("name", "offered"), RELEASED)
def test_a_released_name_keeps_what_it_had(name, offered):
    now = surface()[name]
    assert set(offered.get("members", [])) <= set(now.get("members", []))
    before = [WIDENED.get(parameter, parameter) for parameter in offered.get("parameters", [])]
    before = [parameter for parameter in before if name not in COMMANDS or "VAR_" not in parameter]
    after = now.get("parameters", [])
    positional = [parameter for parameter in before if "POSITIONAL" in parameter]
    assert after[: len(positional)] == positional and set(before) <= set(after)
    required = [parameter for parameter in after if len(parameter.split()) == 2]
    assert all(parameter in before or "VAR_" in parameter for parameter in required)


@pytest.mark.parametrize(("function", "command"), COMMANDS.items())
def test_each_released_flag_is_a_keyword(function, command):
    keywords = inspect.signature(getattr(slicerecon, function)).parameters
    for path in Path(__file__).parent.glob("*.json"):
        offered = json.loads(path.read_text())
        # A release that spelt out its keywords is held to them by the test above.
        if not any("VAR_" in parameter for parameter in offered[function]["parameters"]):
            continue
        flags = offered[f"slicerecon {command}"]["members"]
        names = {flag[2:].split("=")[0].replace("-", "_") for flag in flags if flag[:2] == "--"}
        assert names - {"help"} <= set(keywords)


def test_exit_statuses(scan, cli, monkeypatch):
    cli("submit", scan, status=0)
    np.save("broken.npy", np.stack([np.ones((12, 16)), np.full((12, 16), np.nan)]))
    cli("submit", "broken.npy", "--angles", "0:180", "--signal", "attenuation", status=1)
    cli("submit", "absent.npy", status=2)
    cli("submit", scan, "--method", "absent", status=2)
    monkeypatch.setattr(commands, "run_submit", lambda _: signal.raise_signal(signal.SIGINT))
    cli("submit", scan, status=130)


def test_every_setting_is_a_typed_keyword():
    groups = [group for group in Group.__subclasses__() if group is not ExportSettings]
    names = {item.name for group in groups for item in fields(group)}
    assert set(typing.get_type_hints(_keywords.ReconstructOptions)) == names | {"config"}
    parameters = inspect.signature(slicerecon.reconstruct).parameters
    assert (parameters["max_iter"].annotation, parameters["max_iter"].default) == (int, 150)
    assert "max_iter: the most steps" in slicerecon.reconstruct.__doc__


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"max_iter": 0}, "max_iter is 0"),
        ({"method": "fbp", "nonnegative": True}, 'method="fbp" takes no prior or nonnegative=True'),
        ({"energy": 20}, "energy and distance go with delta_beta"),
        ({"memory_limit": "10MB"}, 'memory_limit="'),
    ],
)
def test_an_error_in_python_names_the_keyword(scan, options, named):
    with pytest.raises(SliceReconError) as caught:
        slicerecon.reconstruct(scan, **options)
    assert named in str(caught.value) and "--" not in str(caught.value)
