"""Recipes as earlier releases stored them."""

from .._common.text import Attributes

_RENAMED = {"sifts_fields": "dezinger_flats"}


def upgraded(stored: Attributes) -> Attributes:
    """Migrate a stored recipe to today's form, with steps that do what its corrections did."""
    if measurement := stored.get("measurement"):
        steps = [
            {n: v for n, v in step.items() if n != "keeps_opaque"} for step in measurement["steps"]
        ]
        renamed = {_RENAMED.get(name, name): value for name, value in measurement.items()}
        return stored | {"measurement": renamed | {"steps": steps}}
    values = dict(stored)
    old = values.pop("corrections")
    measurement = {name: values.pop(name) for name in ("views", "darks", "flats")} | {"steps": []}
    if old:
        measurement |= {"signal": old["signal"], "dezinger_flats": old["mends_pixels"]}
        measurement["steps"] = _steps(old)
    values["object_shape"] = values["truth_shape"] if "simulation" in values["facts"] else None
    return {"geometry": values.pop("facts"), "measurement": measurement} | values


def _steps(old: Attributes) -> list[Attributes]:
    is_counted, (tall, wide) = old["signal"] != "attenuation", old["binning"]
    in_photons = is_counted or bool(old["phase"])
    steps = [
        (is_counted, {"step": "logarithm", "flat_times": old["flat_times"]}),
        (True, {"step": "pixels", "finds_stuck": old["mends_pixels"]}),
        (old["mends_pixels"], {"step": "zingers"}),
        (old["roll"], {"step": "roll", "degrees": old["roll"]}),
        (old["phase"], {"step": "phase", "length": old["phase"]}),
        (wide > 1, {"step": "binning", "tall": tall, "wide": wide, "in_photons": in_photons}),
        (is_counted, {"step": "air", **old["air"]}),
        (old["rings"], {"step": "stripes"}),
    ]
    return [step for is_used, step in steps if is_used]
