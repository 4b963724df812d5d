"""The paper's shear estimator: the ellipticity of the model fitted to each stamp."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._types import Array
from ..basis.geometry import SersicProfile
from ..fitting.minimize import fit_model
from ..fitting.recipe import Recipe
from ..flags import Flags
from ..imaging.psf import core_sigma
from ..imaging.sampler import Sampler, Sampling, check_sampling
from ..models.components import as_components
from ..models.expansion import check_order
from ..models.internals import has_units
from ..models.sersiclets import Sersiclet2D, SmoothSersiclet2D
from ..pipeline.source import fit_source
from ..scene.exposure import Exposure
from .stamps import Stamp, as_stamps, with_progress

if TYPE_CHECKING:
    from astropy.table import QTable

_FIRST_INDEX = 1.5


class ShapeRow(NamedTuple):
    """One row of the table of `measure_shapes`."""

    e1: float
    e2: float
    x_0: float
    y_0: float
    half_light_radius: float
    n: float
    chi2: float
    flags: int


def _first_guess(data: Array, psf_width: float) -> tuple[float, float, float]:
    """Centre and half-light radius, from the best match of a round Gaussian near the middle."""
    x, y = (np.arange(size, dtype=float) for size in data.shape[::-1])
    widths = np.geomspace(max(psf_width, 1.0), max(min(data.shape) / 5, psf_width, 1.0), 12)

    def gaussians(axis: Array, center: float) -> Array:
        return np.exp(-0.5 * np.square((axis - center) / widths[:, None]))

    x_0, y_0 = x.mean(), y.mean()
    for _ in range(6):
        along_x, along_y = gaussians(x, x_0), gaussians(y, y_0)
        rows = along_y @ data * along_x
        best = (rows.sum(axis=1) / widths).argmax()
        if not (total := rows[best].sum()) > 0:
            break
        columns = data @ along_x[best] * along_y[best]
        steps = np.array([rows[best] @ x / total - x_0, columns @ y / total - y_0])
        x_0, y_0 = np.add((x_0, y_0), np.clip(1.5 * steps, -widths[best], widths[best]))
    variance = max(widths[best] ** 2 - psf_width**2, 0.5)
    return float(x_0), float(y_0), 1.5 * math.sqrt(variance)


class ShapeFitter:
    """Fits one stamp after another with the same models."""

    def __init__(
        self, model: Any, n_max: int, m_max: int | None, anchor: bool, sampling: Sampling
    ) -> None:
        families = (Sersiclet2D, SmoothSersiclet2D)
        template = model() if isinstance(model, type) and issubclass(model, families) else model
        if not isinstance(template, families) or has_units(template) or len(template) > 1:
            raise TypeError(
                "model must be Sersiclet2D or SmoothSersiclet2D, as a class or as an instance "
                f"without units, not {model!r}"
            )
        if template.e1.fixed or template.e2.fixed:
            raise ValueError("the model's e1 and e2 are what is measured, so must not be fixed")
        if m_max is not None and not (isinstance(m_max, int | np.integer) and m_max >= 0):
            raise ValueError(f"m_max must be None or a whole number of 0 or more, not {m_max!r}")
        check_sampling(sampling)
        self.sampling, self.sampler = sampling, Sampler((1, 1))
        (galaxy,) = as_components(template, ["sersic"])
        seeded = {name for name in ("x_0", "y_0", "beta", "n") if galaxy.is_free(name)}
        galaxy = galaxy.changed(unset=frozenset(seeded)).with_order(check_order(n_max))
        # In a barely resolved galaxy every quadrupole mimics the ellipticity.
        galaxy = galaxy.holding(
            name
            for name, (_, m) in zip(galaxy.basis.names, galaxy.basis.indices.tolist(), strict=True)
            if (m_max is not None and abs(m) > m_max) or (anchor and abs(m) == 2)
        )
        self.galaxy = galaxy.anchored() if anchor else galaxy
        self.recipe = Recipe((self.galaxy,), n_max=0, rejects_outliers=False, correlation=None)

    def check_size(self, stamps: list[Stamp]) -> None:
        """Refuse a sample in which some stamp has too few pixels for the model."""
        basis = self.galaxy.basis
        needed = sum(map(self.galaxy.is_free, (*basis.geometry_names, *basis.names))) + 1
        for index, stamp in enumerate(stamps):
            if (count := np.count_nonzero(np.isfinite(stamp.data))) < needed:
                raise ValueError(
                    f"stamp {index} has {count} usable pixels, but the model needs {needed}; "
                    "drop it, or lower n_max"
                )

    def __call__(self, stamp: Stamp) -> ShapeRow:
        if (self.sampler.shape, self.sampler.psf) != (stamp.data.shape, stamp.psf):
            self.sampler = Sampler(stamp.data.shape, stamp.psf, self.sampling)
        data = np.nan_to_num(stamp.data)
        exposure = Exposure(data, stamp.error, np.isnan(stamp.data), self.sampler)
        guess = _first_guess(data, 0.0 if stamp.psf is None else core_sigma(stamp.psf))
        fit = fit_source([exposure], self.recipe, SersicProfile(*guess, _FIRST_INDEX)).fit
        is_dark = not fit.total_flux() > 0
        if self.galaxy.order:  # plain, and straight to the order, as in the paper
            fit = fit_model([exposure], [fit.own[0].with_order(self.galaxy.order)])
        conditions = {
            Flags.NOT_CONVERGED: not fit.converged,
            Flags.AT_BOUND: bool(fit.at_bounds),
            Flags.LOST_RANK: fit.lost_rank > 0.5,
            Flags.LOW_SIGNAL: is_dark,
        }
        flags = sum(flag for flag, is_set in conditions.items() if is_set)
        own = fit.own[0].profile
        radius = own.radius / math.sqrt(own.ellipse.axis_ratio)
        return ShapeRow(own.e1, own.e2, own.x, own.y, radius, own.n, fit.chi2, int(flags))


def measure_shapes(
    stamps: Any,
    *,
    error: Any = None,
    psf: Any = None,
    oversampling: int = 1,
    model: Any = SmoothSersiclet2D,
    n_max: int = 0,
    m_max: int | None = None,
    anchor: bool = True,
    sampling: Sampling = "auto",
    progress: bool = False,
) -> "QTable":
    """Fit the galaxy in the middle of each stamp, and tabulate the model's ellipticity.

    Every stamp gives a row, because losing galaxies by their shape biases a shear. So, unlike
    `~astropy_sersiclets.decompose`, this detects nothing and masks nothing. Each fit starts
    from a round Sérsic profile, and goes from order 0 straight to ``n_max``.

    Parameters
    ----------
    stamps : sequence of 2-D array_like
        Images with the sky subtracted, each centred on its galaxy to a pixel or two. NaN and
        masked pixels are ignored.
    error : float or array_like, optional
        1 sigma: a number or a map for all the stamps, or a sequence with one for each. By
        default it is the stamp's own, or else 1, which changes only ``chi2``.
    psf : array_like, `~astropy_sersiclets.PSF` or model, optional
        One for all the stamps, or a sequence with one for each; see
        `~astropy_sersiclets.render_image`.
    oversampling, sampling
        As for `~astropy_sersiclets.render_image`.
    model : class or instance, optional
        `~astropy_sersiclets.SmoothSersiclet2D` or `~astropy_sersiclets.Sersiclet2D`. An
        instance gives constraints, such as a fixed ``n``.
    n_max : int, optional
        The order.
    m_max : int, optional
        Hold the modes of higher ``|m|`` at 0. With 0, the modes are purely radial.
    anchor : bool, optional
        Hold at 0 the modes of `~astropy_sersiclets.Expansion2D.anchored`, and every other one
        with ``|m| = 2``. False is the paper's way, in which the ellipticity above order 0 is
        that of the basis rather than the galaxy.
    progress : bool, optional
        Show a bar.

    Returns
    -------
    `~astropy.table.QTable`
        ``e1`` and ``e2``, along the pixel axes; ``x_0``, ``y_0``, ``half_light_radius``
        (semi-major) and ``n`` of the lowest mode; ``chi2``; and ``flags``, which may hold
        ``NOT_CONVERGED``, ``AT_BOUND``, ``LOST_RANK`` and, if the Sérsic fit's flux is not
        positive, ``LOW_SIGNAL``.
    """
    from astropy.table import QTable

    fitter = ShapeFitter(model, n_max, m_max, anchor, sampling)
    sample = as_stamps(stamps, error, psf, oversampling)
    fitter.check_size(sample)
    rows = [fitter(stamp) for stamp in with_progress(sample, progress)]
    return QTable(rows=rows, names=ShapeRow._fields)
