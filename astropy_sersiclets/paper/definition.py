"""Section 2 and Table 1: why sérsiclets are defined as they are, and their sampling limit."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy.special import gammaincinv

from .. import Sersiclet2D, SmoothSersiclet2D
from ..diagnostics import beta_min, gram_matrix, plot_beta_min, plot_modes
from .finding import Finding, blank_figure, table_of


def table_1() -> Finding:
    """Table 1, from Eq. 4."""
    indices = 0.5, 1, 2, 3, 4
    rows = [
        {"n_max": order} | {f"n={n}": beta_min(order, n, b=2 * n - 1 / 3) for n in indices}
        for order in range(1, 21)
    ]
    figure = plot_beta_min(indices, figure=blank_figure(5, 3.5))
    return Finding(
        "The smallest beta in pixels, with b = 2n - 1/3.", figure, table_of(rows, "#.5g")
    )


def atlas() -> Finding:
    """Figure 3, beside the smooth family."""
    figure, rows = blank_figure(10, 3.4), []
    for family, panel in zip(
        (Sersiclet2D, SmoothSersiclet2D), figure.subfigures(1, 2, squeeze=False)[0], strict=True
    ):
        model = family(4, x_0=149.5, y_0=149.5, beta=4.0, n=1.0, b=1.0)
        plot_modes(model, radius=60.0, figure=panel)
        gram = gram_matrix(model, (300, 300), sampling="center")
        error = abs(gram.matrix - np.eye(len(gram.names))).max()
        rows.append({"family": family.__name__, "departure": error})
    caption = (
        "Largest departure from orthonormality: order 4, n = b = 1, beta = 4, 300 x 300 pixels."
    )
    return Finding(caption, figure, table_of(rows))


def short_interval(n: float = 2.0, n_max: int = 8) -> Finding:
    """Figure 1: Eq. 1's functions, but made orthonormal only out to one scale radius."""
    b = gammaincinv(2 * n, 0.5)
    nodes, widths = legendre.leggauss(200)
    spans = (0.0, b), (b, 150.0)
    u = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in spans])
    r, inside = (u / b) ** n, u < b
    area = np.concatenate([(high - low) * widths / 2 for low, high in spans]) * n * r**2 / u

    functions = legendre.legvander(2 * u / b - 1, n_max).T * np.exp(-u / 2)
    triangle = np.linalg.qr((functions * np.sqrt(area))[:, inside].T).R
    short = np.linalg.solve(triangle.T, functions)
    short *= np.sign(short[:, :1])
    model = Sersiclet2D(n_max, n=n)
    full = math.sqrt(2 * math.pi) * np.array([model.mode(l, 0)(r, 0 * r) for l in range(n_max + 1)])

    galaxy = np.exp(-r / 2)

    def misfit(modes: np.ndarray, weights: np.ndarray) -> float:
        projection = (modes * weights) @ galaxy @ modes
        return math.sqrt(np.square(galaxy - projection) @ area / (np.square(galaxy) @ area))

    norms = np.square(short) @ area
    overlaps = (short * area) @ short.T / np.sqrt(np.outer(norms, norms))
    table = table_of(
        [
            {
                "l": l,
                "norm_outside": 1 - 1 / norms[l],
                "overlap": abs(overlaps[l, l - 1]) if l else np.nan,
                "misfit_short": misfit(short[: l + 1], area * inside),
                "misfit_full": misfit(full[: l + 1], area),
            }
            for l in range(n_max + 1)
        ]
    )
    figure = blank_figure(10, 3.2)
    left, middle, right = figure.subplots(1, 3)
    for axes, modes, title in ((left, short, "out to β"), (middle, full, "out to infinity")):
        for l, mode in enumerate(modes[:4]):
            axes.plot(r, mode * r, label=f"l = {l}")
        axes.axvline(1, color="k", linestyle="--", linewidth=1)
        axes.set(xscale="log", xlim=(0.01, 300), xlabel="r / β", ylabel="r R(r)")
        axes.set_title(f"Orthonormal {title}")
        right.plot(table["l"], table["misfit_short" if axes is left else "misfit_full"], ".-")
    left.set_yscale("symlog", linthresh=1)
    left.legend(fontsize="small")
    right.legend(["out to β", "out to infinity"], fontsize="small")
    right.set(yscale="log", xlabel="order", ylabel="relative error", title="Expanding a disc")
    caption = (
        f"Radial modes of n = {n:g} made orthonormal inside beta: the share of each one's squared "
        "norm outside, its overlap with the one before, and the relative error of an exponential "
        "disc projected on them and on Eq. 1's."
    )
    return Finding(caption, figure, table)


def cartesian_ground_state() -> Finding:
    """Figure 2: the product of two one-dimensional Sérsic profiles is round only for n = 1/2."""
    figure, rows = blank_figure(9, 2.6), []
    x, r = np.linspace(-3, 3, 241), np.geomspace(1e-3, 10, 2000)
    for axes, n in zip(figure.subplots(1, 4), (0.5, 1.0, 2.0, 4.0), strict=True):
        profile = Sersiclet2D(n=n, beta=2**-n)

        def along(offsets: np.ndarray, profile: Sersiclet2D = profile) -> np.ndarray:
            return profile(offsets, 0 * offsets) / profile(0.0, 0.0)

        depth, level = -np.log(np.outer(along(x), along(x))), -math.log(along(np.ones(1))[0])
        axes.contourf(x, x, depth, level * np.linspace(0, 2.5, 11) ** (1 / n), cmap="magma_r")
        axes.set(title=f"n = {n:g}", aspect="equal", xticks=[], yticks=[])
        diagonal = np.interp(level, -2 * np.log(along(r / math.sqrt(2))), r)
        rows.append({"n": n, "diagonal_over_axis": diagonal})
    caption = "Radius of a Cartesian ground state's isophotes along the diagonal over the axis."
    return Finding(caption, figure, table_of(rows))
