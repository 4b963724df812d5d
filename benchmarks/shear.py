"""GREAT08-like: section 4 of the paper, on galaxies drawn by GalSim.

Each galaxy takes one of the paper's ten shears and is fitted four times: as it is and turned by
90 degrees, with its noise and with the opposite noise. Centre and noise turn with the galaxy
while shear and PSF do not, so that nearly all scatter cancels within the four. What a perfect
estimator would leave of the intrinsic shape, which has a mean of zero, is subtracted too.
"""

import argparse
import time
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import galsim
import numpy as np

from astropy_sersiclets import PSF, Sersiclet2D, SmoothSersiclet2D
from astropy_sersiclets.shear import fit_bias, measure_shapes, metacalibrate

SIZE = 40
MOFFAT = galsim.Moffat(beta=3.5, fwhm=2.85).shear(g1=0.019, g2=-0.007)
SHEARS = np.array(
    [
        0.0005405 + 0.0069236j,
        -0.0527875 - 0.0090224j,
        0.0166067 - 0.0045223j,
        0.0708862 - 0.0377040j,
        0.0325078 + 0.0978346j,
        -0.0246346 - 0.0488837j,
        0.0170977 - 0.1383142j,
        0.0596913 + 0.0416342j,
        -0.0653126 - 0.0883511j,
        -0.0431769 + 0.0462176j,
    ]
)
# Half-light radii at which each profile, once blurred, has 1.4 times the PSF's FWHM.
RADII = {1: 1.34, 4: 3.25}
BATCH = 2 * len(SHEARS)  # galaxies: each shear with each index

METHODS = {
    "paper": {"model": Sersiclet2D, "sampling": "center", "anchor": False},
    "exact": {"model": Sersiclet2D, "anchor": False},
    # These anchor the six lowest modes only; anchor=True holds every quadrupole as well.
    "anchored": {"model": Sersiclet2D(6).anchored(), "sampling": "center", "anchor": False},
    "both": {"model": Sersiclet2D(6).anchored(), "anchor": False},
    "smooth": {"model": SmoothSersiclet2D(6).anchored(), "anchor": False},
    "radial": {"m_max": 0},
    "quadrupoles": {"model": Sersiclet2D},
    "metacal-n1": {"model": SmoothSersiclet2D(n=1.0, fixed={"n": True})},
}


class Run(NamedTuple):
    population: str
    signal_to_noise: float
    method: str
    order: int
    n_galaxies: int


# Galaxies at orders 0, 2, 4 and 6. At order 0 there are no modes to anchor or to make smooth.
SAMPLES = {
    ("sersic", 200, "paper"): (100, 100, 160, 40),
    ("sersic", 200, "exact"): (0, 100, 160, 40),
    ("sersic", 200, "anchored"): (0, 100, 160, 40),
    ("sersic", 200, "both"): (200, 200, 600, 40),
    ("sersic", 200, "smooth"): (0, 40, 200),
    ("sersic", 200, "radial"): (0, 0, 60),
    ("sersic", 200, "quadrupoles"): (0, 0, 200),
    ("sersic", 20, "paper"): (100, 40, 40, 20),
    ("sersic", 20, "exact"): (0, 40, 40, 20),
    ("sersic", 20, "anchored"): (0, 40, 40, 20),
    ("sersic", 20, "both"): (400, 40, 40, 20),
    ("sersic", 20, "metacal-n1"): (1600,),
    # So bright that only the model's own bias is left.
    ("bulge-disc", 10000, "radial"): (100, 0, 100),
    ("round-bulge", 10000, "radial"): (100, 0, 100),
}
RUNS = [
    Run(*kind, 2 * step, count)
    for kind, counts in SAMPLES.items()
    for step, count in enumerate(counts)
    if count
]


def sheared(profile, e):
    return profile.shear(g1=e.real, g2=e.imag)


def draw(galaxy, offset=0j):
    observed = galsim.Convolve(galaxy, MOFFAT)
    place = offset.real, offset.imag
    return observed.drawImage(nx=SIZE, ny=SIZE, scale=1, offset=place, dtype=float).array


@cache
def psf():
    return PSF(MOFFAT.drawImage(nx=25, ny=25, scale=1, dtype=float).array)


def profile(population, index, bulge_share, e):
    """The galaxy before lensing, with a flux of 1."""
    if population == "sersic":
        n = (1, 4)[index // len(SHEARS) % 2]
        return sheared(galsim.Sersic(n, half_light_radius=RADII[n]), e)
    bulge = galsim.DeVaucouleurs(half_light_radius=1.5, flux=bulge_share)
    disc = galsim.Exponential(half_light_radius=3.0, flux=1 - bulge_share)
    return sheared(bulge, e / 2 if population == "round-bulge" else e) + sheared(disc, e)


def intrinsic(index):
    """A galaxy's ellipticity, offset from the stamp's centre, and share of light in any bulge."""
    rng = np.random.default_rng([2011, index])
    e = 1.0
    while abs(e) > 0.6:
        e = complex(*rng.normal(0, 0.2, 2))
    return e, complex(*rng.uniform(-0.5, 0.5, 2)), round(rng.uniform(0.15, 0.55), 1)


def lensed_ellipticities(index):
    """The true ellipticity of each of a galaxy's four stamps."""
    e, g = intrinsic(index)[0] * np.array([1, -1, 1, -1]), SHEARS[index % len(SHEARS)]
    return (e + g) / (1 + g.conjugate() * e)


@lru_cache(maxsize=2000)
def rotated_pair(population, index):
    """Both images without noise, at an S/N of 1 were the galaxy round."""
    e, offset, share = intrinsic(index)
    g = SHEARS[index % len(SHEARS)]
    images = [
        draw(sheared(profile(population, index, share, e * turn**2), g), offset * turn)
        for turn in (1, 1j)
    ]
    return np.array(images) / round_signal(population, index % BATCH, share)


@cache
def round_signal(population, index, bulge_share):
    return np.linalg.norm(draw(profile(population, index, bulge_share, 0j)))


def four_fields(rng):
    """Unit noise for a galaxy's four stamps; the second is turned from +x towards +y."""
    field = rng.normal(size=(SIZE, SIZE))
    pair = np.array([field, np.rot90(field, -1)])
    return np.concatenate([pair, -pair])


def measure_batch(run, first):
    """Columns with a row for each stamp of a batch of galaxies."""
    stamps, fields, shape_noise = [], [], []
    for index in range(first, first + BATCH):
        images, rng = rotated_pair(run.population, index), np.random.default_rng([2008, index])
        stamps.extend(np.tile(images, (2, 1, 1)) * run.signal_to_noise + four_fields(rng))
        fields.extend(four_fields(rng))
        shape_noise.extend(lensed_ellipticities(index) - SHEARS[index % len(SHEARS)])
    options = {"psf": psf(), "n_max": run.order, **METHODS[run.method]}
    start = time.process_time()
    if run.method == "metacal-n1":
        table = metacalibrate(stamps, noise=fields, **options)
    else:
        table = measure_shapes(stamps, **options)
        table["response"] = np.tile(np.eye(2), (len(table), 1, 1))
    return {
        "galaxy": np.arange(first, first + BATCH).repeat(4),
        "e": np.array(table["e1"] + 1j * table["e2"]) - shape_noise,
        "response": np.array(table["response"]),
        "flags": np.array(table["flags"]),
        "seconds": np.full(len(table), (time.process_time() - start) / len(table)),
    }


def measure(run, folder=None):
    """The columns of a whole run. Batches that the folder holds are not fitted again."""
    batches = []
    for first in range(0, run.n_galaxies, BATCH):
        path = folder and folder / ("_".join(map(str, (*run[:4], first))) + ".npz")
        if path and path.exists():
            with np.load(path) as stored:
                batches.append(dict(stored))
            continue
        batches.append(measure_batch(run, first))
        if path:
            np.savez(scratch := path.with_suffix(".part.npz"), **batches[-1])
            scratch.replace(path)
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def bias_of(columns, rows=slice(None)):
    galaxy, e = columns["galaxy"][rows], columns["e"][rows]
    g, response = SHEARS[galaxy % len(SHEARS)], columns["response"][rows]
    return fit_bias(g.real, g.imag, e.real, e.imag, response=response, groups=galaxy)


def shape_bias_of(columns):
    """Measured against true ellipticity, whose wider range shows a dilution in fewer galaxies."""
    galaxy = columns["galaxy"]
    true = np.concatenate([lensed_ellipticities(index) for index in galaxy[::4]])
    e = columns["e"] + true - SHEARS[galaxy % len(SHEARS)]
    response = columns["response"]
    return fit_bias(true.real, true.imag, e.real, e.imag, response=response, groups=galaxy)


def report(run, columns, at_order_0=None):
    """One line. Given the same galaxies' fits at order 0, it ends with the change of slope."""
    bias, g = bias_of(columns), SHEARS[columns["galaxy"] % len(SHEARS)]
    scatter = (columns["e"] - g).std() / np.sqrt(2)
    cells = [f"{bias.slope - 1:+.4f} ± {bias.slope_err:.4f}"]
    cells += [f"{1e4 * c:+7.1f} ± {1e4 * err:5.1f}" for c, err in zip(*bias[2:4], strict=True)]
    cells += [f"{scatter:7.4f}", f"{np.mean(columns['flags'] > 0):7.1%}"]
    cells += [f"{1e3 * columns['seconds'].mean():5.0f}"]
    parts = {}
    if run.population != "round-bulge":  # which has no one true ellipticity
        parts["shapes"] = shape_bias_of(columns)
    if run.population == "sersic":
        is_disc = columns["galaxy"] // len(SHEARS) % 2 == 0
        parts |= {"n = 1": bias_of(columns, is_disc), "n = 4": bias_of(columns, ~is_disc)}
    elif at_order_0:
        parts["change"] = bias_of(columns | {"e": columns["e"] - at_order_0["e"] + g})
    cells += [f"{name}: {b.slope - 1:+.4f} ± {b.slope_err:.4f}" for name, b in parts.items()]
    return "{:11}{:6} {:11}{:5} {:8}  ".format(*run) + "  ".join(cells)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {
        "paper": "the paper's way",
        "exact": "exact sampling",
        "anchored": "anchoring",
        "both": "both",
        "smooth": "both, smooth family",
    }
    for axes, level in zip(figure.subplots(1, 2, sharey=True), (200, 20), strict=True):
        for rank, (method, label) in enumerate(labels.items()):
            runs = [run for run in results if run[:3] == ("sersic", level, method)]
            biases = [bias_of(results[run]) for run in runs]
            x = [run.order + 0.14 * (rank - 2) for run in runs]
            y, errors = [b.slope - 1 for b in biases], [b.slope_err for b in biases]
            axes.errorbar(x, y, errors, fmt="osD^v"[rank], markersize=4, label=label)
        axes.axhline(0, color="k", linewidth=0.7)
        axes.set(title=f"S/N {level}", xlabel="order", xticks=[0, 2, 4, 6])
    figure.axes[0].set_ylabel("slope − 1")
    figure.axes[0].legend(fontsize="small", loc="lower left")
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every sample's size")
    parser.add_argument("--cache", type=Path, help="folder of fits; empty it when the code changes")
    parser.add_argument("--plot", type=Path, help="PNG of slope against order")
    for field in Run._fields[:4]:
        parser.add_argument(f"--{field.replace('_', '-')}", nargs="+", help="only these runs")
    args = parser.parse_args(argv)
    if args.cache:
        args.cache.mkdir(parents=True, exist_ok=True)
    print(
        "population    S/N method     order galaxies  slope - 1         offset 1 (1e-4)  "
        "offset 2 (1e-4)  scatter  flagged     ms  other slopes - 1"
    )
    results = {}
    for run in RUNS:
        wanted = [getattr(args, field) for field in Run._fields[:4]]
        if all(not only or str(value) in only for only, value in zip(wanted, run, strict=False)):
            run = run._replace(
                n_galaxies=BATCH * max(round(run.n_galaxies * args.scale / BATCH), 1)
            )
            results[run] = measure(run, args.cache)
            ground = results.get(run._replace(order=0)) if run.order else None
            print(report(run, results[run], ground), flush=True)
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
