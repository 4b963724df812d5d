"""Galaxy models as data that JSON can hold. Part of the stored formats: only ever extend it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..basis.custom import TabulatedProfile
from ..models import sersiclets
from ..models.custom import ProfileExpansion2D
from ..models.third_order import ThirdOrderExpansion2D, ThirdOrderProfile2D
from ..models.ties import Tie

_CLASSES: dict[str, Any] = {name: getattr(sersiclets, name) for name in sersiclets.__all__} | {
    kind.__name__: kind for kind in (ThirdOrderProfile2D, ThirdOrderExpansion2D, ProfileExpansion2D)
}


def model_to_record(model: Any) -> dict[str, Any]:
    """Class, settings, values and constraints of a model without units.

    Functions cannot be stored. A parameter tied by anything but a `Tie` is recorded as fixed,
    and a user's profile as a table, with its shape parameters fixed.
    """
    kind = next(base.__name__ for base in type(model).__mro__ if base in _CLASSES.values())
    settings = model._settings()
    ties = {name: asdict(tie) for name, tie in model.tied.items() if isinstance(tie, Tie)}
    held = {name for name, tie in model.tied.items() if model.fixed[name] or tie} - ties.keys()
    if "profile" in settings:
        table = settings["profile"]
        if not isinstance(table, TabulatedProfile):
            shape = tuple(model.parameters[model._nonlinear[5:]].tolist())
            table = model._family.tabulated(shape, model.n_max)
        held |= table.defaults.keys()
        settings["profile"] = {
            "nodes": table.nodes.tolist(),
            "log_profile": table.log_profile.tolist(),
            "log_edge": float(table.log_edge),
            "defaults": table.defaults,
        }
    return {
        "class": kind,
        "settings": settings,
        "name": model.name,
        "values": dict(zip(model.param_names, model.parameters.tolist(), strict=True)),
        "fixed": sorted(held),
        "ties": ties,
        "bounds": {name: list(pair) for name, pair in model.bounds.items() if pair != (None, None)},
    }


def model_from_record(record: dict[str, Any]) -> Any:
    """The inverse of `model_to_record`."""
    settings, values = dict(record["settings"]), record["values"]
    if table := settings.get("profile"):
        arrays = np.array(table["nodes"]), np.array(table["log_profile"])
        settings["profile"] = TabulatedProfile(*arrays, table["log_edge"], table["defaults"])
    return _CLASSES[record["class"]](
        **settings,
        **values,
        name=record["name"],
        fixed={name: name in record["fixed"] for name in values},
        tied={name: Tie(**tie) for name, tie in record.get("ties", {}).items()},
        bounds={name: tuple(record["bounds"].get(name, (None, None))) for name in values},
    )
