"""`decompose_sources`: a whole image in, a table out."""

import math
import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..._version import __version__
from ...fitting.orders import at_order
from ...imaging.sampler import Sampling, check_sampling
from ...models.custom import ProfileExpansion2D
from ...models.sersiclets import SmoothSersiclet2D
from ..bands.band import Band, BandImage, band_images
from ..decompose import make_recipe
from ..recipe import Recipe
from .field import Field, FieldOptions
from .mosaic import DEFAULT_SKY_BOX
from .rows import Row, failed_row, reason_for
from .runner import Job, Pool, make_pool, run_jobs
from .stack import Stack, is_stack, stack_frames
from .table import Calibration, Columns

__all__ = ["decompose_sources"]

Survey = Field | Stack
_KILLED = "its worker died each time that it was fitted, perhaps for want of memory"


def _all_images(first: Band, band: str, bands: Any) -> list[BandImage]:
    if bands is None:
        return band_images({"": first}, None)
    if not isinstance(bands, Mapping):
        raise TypeError('bands must map names to images, as in {"g": Band(data, psf=psf)}')
    more = bands.get(band, [])
    bands = {**bands, band: [first, *(more if isinstance(more, list | tuple) else [more])]}
    for name in bands:
        is_word = isinstance(name, str) and re.fullmatch("[A-Za-z0-9]{1,24}", name)
        if not is_word or name.lower() == "err":
            raise ValueError(
                f"the band's name {name!r} cannot be part of a column's; use letters and digits"
            )
    if len({name.lower() for name in bands}) < len(bands):
        raise ValueError("two bands' names differ only in case, which FITS ignores; rename one")
    return band_images(bands, band)


def _check_template(template: Any) -> None:
    if isinstance(template, ProfileExpansion2D):
        raise TypeError(
            "a table cannot hold a profile of your own; fit such models one by one with decompose"
        )
    if any(p.value or p.fixed or p.bounds != (None, None) for p in (template.x_0, template.y_0)):
        raise ValueError(
            "the model serves for every source, so leave its x_0 and y_0 free and at 0"
        )


def _check_field_options(options: FieldOptions) -> FieldOptions:
    if not isinstance(options.threshold, Real) or not 0 < options.threshold < math.inf:
        raise ValueError(f"threshold must be a number of sigma above 0, not {options.threshold!r}")
    if not isinstance(options.max_group, Integral) or options.max_group < 1:
        raise ValueError(
            f"max_group must be a whole number of 1 or more, not {options.max_group!r}"
        )
    return options


def _settings(survey: Survey, recipe: Recipe, sampling: Sampling) -> dict[str, Any]:
    from ...io.model_records import model_to_record

    template, first = recipe.template, survey.images[0]
    noise = {name: getattr(first.given, name) for name in ("gain", "read_noise")}
    return {
        "model": model_to_record(template),
        "basis": [template.param_names[index] for index in template._nonlinear],
        "n_max": recipe.rule if recipe.n_max is None else recipe.n_max,
        "anchor": recipe.anchor,
        "search": recipe.search.__name__,
        "backend": recipe.backend,
        "sampling": sampling if isinstance(sampling, str) else int(sampling),
        "zeropoint": first.frame.zeropoint,
        **{name: None if value is None else float(value) for name, value in noise.items()},
        **survey.describe(),
    }


def _empty_columns(survey: Survey) -> Columns:
    calibrations: dict[str, Calibration] = {}
    for name, _, frame, zero in survey.images:
        calibrations.setdefault(name, Calibration(frame.unit, frame.zeropoint, zero))
    bands = {name: calibrations[name] for name in survey.band_names}
    model = at_order(survey.recipe.template, survey.recipe.n_max or 0)
    first = next(iter(calibrations.values()))
    return Columns(survey.size, model, first, survey.wcs is not None, bands)


def _fill(survey: Survey, pool: Pool, saved: Any, identity: dict[str, Any], show: bool) -> Columns:
    """Run every job that the checkpoint, if there is one, does not hold."""
    from tqdm.auto import tqdm

    columns, needs = _empty_columns(survey), dict(enumerate(survey.needs))

    def store(number: int, rows: list[Row]) -> None:
        for index, row in zip(survey.members[number], rows, strict=True):
            columns[index] = survey.completed(index, row) | {"group": number + 1}

    def make_job(number: int) -> Job:
        try:
            return survey.job(number, columns)
        except Exception as error:  # such as a PSF function that fails at this place
            return partial(list, [failed_row(reason_for(error))] * len(survey.members[number]))

    for index, row in survey.unfitted():
        columns[index] = survey.completed(index, row)
    for number, rows in saved.resume(identity) if saved else ():
        store(number, rows)
        needs.pop(number, None)
    total = sum(map(len, survey.members))
    done = total - sum(len(survey.members[number]) for number in needs)
    bar = tqdm(
        total=total, initial=done, unit=" sources", delay=1, smoothing=0.02, disable=not show
    )
    with bar:
        for number, rows in run_jobs(pool, needs, make_job):
            rows = rows or [failed_row(_KILLED)] * len(survey.members[number])
            if saved:
                saved.add(number, rows)
            store(number, rows)
            bar.update(len(rows))
    return columns


def _catalog(
    survey: Survey, settings: dict[str, Any], pool: Pool, checkpoint: Any, progress: bool
) -> Any:
    from ...io.checkpoint import Checkpoint

    with ExitStack() as stack:
        saved, identity = None, {}
        if checkpoint is not None:
            saved = stack.enter_context(Checkpoint(checkpoint))
            identity = {"release": __version__} | settings | survey.input_digests()
            saved.require(identity)  # before the slow search for sources
        stack.enter_context(pool)
        survey.plan()
        if saved:
            identity["sources"] = survey.source_digest()
        columns = _fill(survey, pool, saved, identity, progress)
    return columns.table(survey.labels, settings)


def decompose_sources(
    data: Any,
    segmentation: Any = None,
    *,
    error: Any = None,
    mask: Any = None,
    psf: Any = None,
    oversampling: int = 1,
    n_max: int | str = 4,
    workers: int = 1,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    model: Any = SmoothSersiclet2D,
    anchor: bool = False,
    sky: Any = "fit",
    sky_box: int = DEFAULT_SKY_BOX,
    threshold: float = 5.0,
    max_group: int = 4,
    bands: Mapping[str, Any] | None = None,
    band: str = "ref",
    forced: bool = False,
    fitter: Any = None,
    backend: str = "cpu",
    sampling: Sampling = "auto",
    gain: float | None = None,
    read_noise: float | None = None,
    correlation: Any = None,
    wcs: Any = None,
    zeropoint: float | None = None,
) -> Any:
    """Decompose every source of an image, and return a table with one row for each.

    Sources that overlap are fitted together, brighter neighbours are subtracted, and the rest
    are masked. A source that cannot be fitted has `Flags.FAILED` and a ``reason``. The table is
    the same for any number of workers. No input is changed. See :ref:`catalogs`.

    Parameters
    ----------
    data : 2-D array_like or `~astropy.nddata.NDData`
        The image. A list of images, or a cube ``[stamp, y, x]``, is a stack of stamps with one
        source in each; ``error``, ``mask``, ``psf`` and ``wcs`` may then be one for each too.
    segmentation : optional
        The sources: a `~photutils.segmentation.SegmentationImage` or an array of labels; a
        `~photutils.segmentation.SourceCatalog`; or positions, as a table with ``x`` and ``y``
        or ``ra`` and ``dec``, a `~astropy.coordinates.SkyCoord`, or pairs ``(x, y)``. Labels
        are kept. By default photutils detects and deblends them.
    error, mask, oversampling : optional
        As for `decompose`, but the mask marks only bad pixels, never neighbours.
    psf : array_like, `PSF`, model or callable, optional
        As for `decompose`. One that varies is taken at each source.
    n_max : int or {"auto", "bic", "gaussian"}, optional
        The order, or the rule that chooses it for each source.
    workers : int, optional
        The number of processes on this machine; -1 is one for each core.
    client : `distributed.Client`, optional
        A Dask cluster to work on instead. It is sent stamps, never the whole image.
    checkpoint : str or path-like, optional
        A file that keeps each row as it is finished. The same call resumes from it.
    progress : bool, optional
        Show a progress bar.
    model, anchor : optional
        As for `decompose`. An instance gives constraints for every source, but no centre.
    sky : "fit", float, 2-D array_like or `~photutils.background.Background2D`, optional
        The sky, which is held in each fit. ``"fit"`` maps it between the sources; in a stack it
        is fitted in each stamp.
    sky_box : int, optional
        The side in pixels of the cells in which the sky and its noise are measured.
    threshold : float, optional
        How many sigma the peak of a source must reach in the smoothed image to be detected.
    max_group : int, optional
        The most sources that are fitted together.
    bands : dict, optional
        Other images of the field: for each name a `Band`, or a list of them. See :ref:`bands`.
    band : str, optional
        The name of the band of ``data``, for the columns that ``bands`` adds.
    forced : bool, optional
        Take each source's geometry from ``data`` alone, rather than fit it to all the bands.
    fitter, backend, sampling, gain, read_noise, correlation, wcs, zeropoint : optional
        As for `decompose`.

    Returns
    -------
    `~astropy.table.QTable`
        With ``label``, ``x_0``, ``y_0``, ``flux``, ``chi2``, ``n_pixels``, ``flags``,
        ``coefficients`` and more; :ref:`catalog-columns` lists them all.

    Raises
    ------
    ValueError
        If the inputs do not match, or are not those that the checkpoint was started with.

    See Also
    --------
    source_model, field_images, plot_sources, write_catalog
    """
    pool = make_pool(workers, client)
    check_sampling(sampling)
    first = Band(
        data, error=error, mask=mask, psf=psf, oversampling=oversampling, sky=sky, gain=gain,
        read_noise=read_noise, correlation=correlation, wcs=wcs, zeropoint=zeropoint,
    )  # fmt: skip

    def recipe_for(unit: Any) -> Recipe:
        recipe = make_recipe(model, n_max, 0.0, anchor, fitter, backend, unit)
        _check_template(recipe.template)
        return recipe

    survey: Survey
    if is_stack(data):
        if segmentation is not None or bands is not None:
            raise ValueError("a stack of stamps takes neither segmentation nor bands; drop them")
        frames = stack_frames(first)
        survey = Stack(first, frames, recipe_for(frames[0].unit), sampling)
    else:
        images = _all_images(first, band, bands)
        options = FieldOptions(segmentation, sky_box, threshold, max_group, forced)
        recipe = recipe_for(images[0].frame.unit)
        survey = Field(images, recipe, sampling, _check_field_options(options))
    with np.errstate(invalid="ignore"):
        settings = _settings(survey, survey.recipe, sampling)
        return _catalog(survey, settings, pool, checkpoint, progress)
