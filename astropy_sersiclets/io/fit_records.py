"""A source's fits as data that JSON can hold. Part of the stored formats: only ever extend it."""

import operator
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from functools import reduce

import numpy as np
from astropy.modeling.core import Model

from .._types import Record
from ..basis.custom import CustomFamily
from ..fitting.constraints import Constraint, Pull, Quantity
from ..fitting.mode_prior import ModeExpectation, Spread
from ..fitting.model_fit import ModelFit
from ..fitting.objective import Objective
from ..fitting.orders import OrderScore
from ..fitting.recipe import Recipe, SourceFit
from ..fitting.search import gauss_newton, nelder_mead
from ..models.components import as_astropy, as_components, plain_template
from ..scene.component import Component
from ..scene.exposure import Exposure
from ..scene.sky import Sky
from .model_records import model_from_record, model_to_record

_SEARCHES = {"gauss_newton": gauss_newton, "nelder_mead": nelder_mead}
_FITS = "fit", "lowest", "sersic", "measured"
_SCORES = "n_parameters", "penalty", "converged", "lost_rank"


def _components_record(components: Sequence[Component], template: Model) -> Record:
    """The astropy model holds what it can, and the rest is listed beside it."""
    own = [component for component in components if not component.is_neighbor]
    others = [each.changed(is_neighbor=False) for each in components if each.is_neighbor]
    models = [
        as_astropy(template, own),
        *(as_astropy(plain_template(each), [each]) for each in others),
    ]
    rest = [
        {
            "name": each.name,
            "coefficients": each.coefficients.tolist(),
            "held": dict(each.held),
            "bounds": dict(each.bounds),
            "limits": dict(each.limits),
            "unset": sorted(each.unset),
            "is_neighbor": each.is_neighbor,
        }
        for each in components
    ]
    return {"model": model_to_record(reduce(operator.add, models)), "components": rest}


def _components(record: Record) -> tuple[Component, ...]:
    model = model_from_record(record["model"])
    names = [own["name"] for own in record["components"]]
    return tuple(
        replace(
            bare,
            coefficients=np.array(own["coefficients"]),
            held={**own["held"], **bare.held},
            bounds={name: tuple(pair) for name, pair in own["bounds"].items()},
            limits={name: tuple(pair) for name, pair in own["limits"].items()},
            unset=frozenset(own["unset"]) - bare.held.keys() | ({"A"} & set(own["unset"])),
            is_neighbor=own["is_neighbor"],
        )
        for bare, own in zip(as_components(model, names), record["components"], strict=True)
    )


def _constraint(record: Record) -> Constraint:
    sums = {name: tuple(Quantity(*q) for q in record[name]) for name in ("plus", "minus", "over")}
    tables = {name: tuple(record[name]) for name in ("knots", "deviates")}
    return Constraint(**Record(record, **sums, **tables))


def _objective(record: Record) -> Objective:
    modes = record["modes"]
    return Objective(
        record["likelihood"],
        record["weak_priors"],
        modes and ModeExpectation(Spread(*modes[0]), *modes[1:]),
        tuple(map(_constraint, record["constraints"])),
        tuple(pull and Pull(*pull) for pull in record["pulls"]),
        record["adjusts_psf"],
        record["signals"],
    )


def _sky(record: Record) -> Sky:
    return Sky(**Record(record, free=tuple(record["free"])))


def _fit_record(fit: ModelFit, template: Model) -> Record:
    return _components_record(fit.components, template) | {
        "skies": [asdict(sky) for sky in fit.skies],
        "objective": asdict(fit.objective),
        "chi2s": fit.chi2s,
        "at_bounds": fit.at_bounds,
        **{name: np.asarray(getattr(fit, name)).item() for name in _SCORES},
    }


def _fit(record: Record, exposures: Sequence[Exposure]) -> ModelFit:
    skies = tuple(map(_sky, record["skies"]))
    return ModelFit(
        tuple(replace(each, sky=sky) for each, sky in zip(exposures, skies, strict=True)),
        _components(record),
        skies,
        _objective(record["objective"]),
        tuple(record["chi2s"]),
        at_bounds=tuple(record["at_bounds"]),
        **{name: record[name] for name in _SCORES},
    )


def source_to_record(source: SourceFit, template: Model) -> Record:
    """All of a source's fit but its exposures and its scores."""
    recipe, fits = source.recipe, dict[str, Record | str]()
    for name in _FITS:
        fit = getattr(source, name)
        same = [other for other in fits if getattr(source, other) is fit]
        families = [[each.basis.family for each in one.own] for one in (fit, source.fit)]
        # Each stored fit of a user's profile has a table, and so a family, of its own.
        is_custom = isinstance(families[0][0], CustomFamily)
        is_own = len(fit.own) > 1 or is_custom or families[0] == families[1]
        fits[name] = (
            same[0]
            if same
            else _fit_record(fit, template if is_own else plain_template(fit.own[0]))
        )
    settings = {field.name: getattr(recipe, field.name) for field in fields(recipe)} | {
        "components": _components_record(recipe.components, template),
        "constraints": [asdict(constraint) for constraint in recipe.constraints],
        "search": "nelder_mead" if recipe.search is nelder_mead else "gauss_newton",
    }
    return {"fits": fits, "recipe": settings}


def source_from_record(
    record: Record, exposures: Sequence[Exposure], scores: Sequence[OrderScore]
) -> tuple[SourceFit, Model]:
    """The inverse of `source_to_record`, on the CPU; and a template for the fitted model."""
    fits: dict[str, ModelFit] = {}
    for name, own in record["fits"].items():
        fits[name] = fits[own] if isinstance(own, str) else _fit(own, exposures)
    settings, (main, lowest, sersic, measured) = record["recipe"], map(fits.__getitem__, _FITS)
    recipe = Recipe(
        **settings
        | {
            "components": _components(settings["components"]),
            "constraints": tuple(map(_constraint, settings["constraints"])),
            "search": _SEARCHES[settings["search"]],
            "backend": "cpu",
        }
    )
    model = record["fits"]["fit"]["model"]
    if "sum" in model:  # without the neighbours
        model = {"sum": model["sum"][: len(recipe.components)]}
    return SourceFit(recipe, main, lowest, sersic, measured, tuple(scores)), model_from_record(
        model
    )


def source_from_version_1(
    state: Record, exposure: Exposure, scores: Sequence[OrderScore]
) -> tuple[SourceFit, Model]:
    """Format 1 held plain least squares of one galaxy, whose sky was held above order 0."""
    models = {name: model_from_record(record) for name, record in state["models"].items()}
    settings, free = state["recipe"], ("level",) * (state["recipe"]["sky"] is None)

    def fit(name: str, chi2: float, free: tuple[str, ...]) -> ModelFit:
        (component,) = as_components(models[name], ["sersic"])
        skies, parts = (Sky(state["sky"], free=free),), (component.changed(unset=frozenset()),)
        n_free = sum(
            map(component.is_free, (*component.basis.geometry_names, *component.basis.names))
        )
        return ModelFit(
            (replace(exposure, sky=skies[0]),),
            parts,
            skies,
            Objective(),
            (chi2,),
            n_free + len(free),
        )

    order = getattr(models["model"], "n_max", 0)
    main = replace(
        fit("model", state["chi2"], () if order else free), n_parameters=state["n_parameters"]
    )
    sersic = fit("sersic", state["sersic_chi2"], free)
    recipe = Recipe(
        components=as_components(models["template"], ["sersic"]),
        hosts={"sersic": None} if hasattr(models["model"], "with_order") else {},
        n_max=settings["n_max"],
        rule=settings["rule"],
        is_regularized=False,
        anchor=settings["anchor"],
        search=_SEARCHES[state["search"]],
    )
    return SourceFit(recipe, main, sersic if order else main, sersic, main, tuple(scores)), models[
        "model"
    ]
