"""The speed, memory and accuracy of catalogues.

    python -m benchmarks.catalog                       # workers and memory: 7 minutes
    python -m benchmarks.catalog large --workers 2     # 100,000 sources: 25 minutes
    python -m benchmarks.catalog pairs colors
    python -m benchmarks.catalog ntt abell --data DIR  # real images

``workers`` needs a machine that is doing nothing else.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits

from astropy_sersiclets import (
    Band,
    Flags,
    decompose_bands,
    decompose_sources,
    field_images,
    plot_catalog,
    read_catalog,
    read_image,
    read_psf,
)
from truths.fields import Galaxy, add_profile, draw_field, psf_image, survey

MEASURED_COMMAND = """
import sys, time
from astropy_sersiclets.cli import main
status = main(sys.argv[1:])
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(peak * 1024, time.process_time())
sys.exit(status)
"""


def timed(data, workers=1):
    """The table, and the seconds and this process' CPU seconds that it takes after start-up."""
    options = {"psf": psf_image(), "progress": False}
    decompose_sources(data[:200, :200], **options)
    start = time.perf_counter(), time.process_time()
    table = decompose_sources(data, workers=workers, **options)
    return table, time.perf_counter() - start[0], time.process_time() - start[1]


def workers(args):
    """The same field on one worker and on two; and in two separate runs at once."""
    image = survey(round(50 * args.count**0.5), args.count)
    (one, one_wall, cpu), (two, two_wall, parent) = timed(image, 1), timed(image, 2)
    in_workers = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    is_same = all(np.array(one[n]).tobytes() == np.array(two[n]).tobytes() for n in one.colnames)
    start_up = timed(survey(60, 2), 2)[1]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        side_by_side = np.mean([wall for _, wall, _ in pool.map(timed, [image] * 2)])
    print(
        f"{len(one)} sources take {1e3 * cpu / len(one):.1f} ms each on one core, so "
        f"{1e6 * cpu / len(one) / 3600:.1f} core-hours a million\n"
        f"Two workers are {one_wall / two_wall:.2f} times as fast as one, or "
        f"{one_wall / (two_wall - start_up):.2f} without their {start_up:.1f} s of start-up; the "
        f"tables are {'identical' if is_same else 'DIFFERENT'}\n"
        f"Two separate runs at once do {2 * one_wall / side_by_side:.2f} times the work of one, "
        "which is all that this machine allows\n"
        f"The workers use {in_workers / cpu:.2f} times the CPU time of one process\n"
        f"The calling process takes {1e3 * parent / len(two):.2f} ms of CPU time a source"
    )


def command(image, *options, places=None):
    """Run ``sersiclets catalog``; return its table, and its own peak memory and CPU time."""
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(Path(folder, "mosaic.fits"), image)
        fits.writeto(Path(folder, "psf.fits"), psf_image())
        words = ["catalog", "mosaic.fits", "--psf", "psf.fits", "--quiet", *options]
        if places is not None:
            Path(folder, "list.csv").write_text(
                "\n".join(["x,y", *(f"{x},{y}" for x, y in places)])
            )
            words += ["--sources", "list.csv"]
        output = subprocess.check_output(
            [sys.executable, "-c", MEASURED_COMMAND, *words], cwd=folder
        )
        return read_catalog(Path(folder, "mosaic_catalog.fits")), *map(float, output.split()[-2:])


def memory(_):
    """The sky of the whole mosaic is mapped, and 20 listed places are fitted."""
    for side in (2048, 8192):
        image = survey(side, side**2 // 2500)
        peak = command(image, places=[(x, x) for x in np.linspace(50, side - 50, 20)])[1]
        print(f"A mosaic of {image.nbytes / 1e6:.0f} MB: the command peaks at {peak / 1e6:.0f} MB")


def large(args):
    """One run over a mosaic of 104,000 galaxies, of which a few are too close to tell apart."""
    image, start = survey(16_000, 104_000), time.perf_counter()
    order = ["--n-max", args.n_max] if args.n_max else []
    table, peak, cpu = command(image, "--workers", str(args.workers), *order)
    size = sum(np.asarray(column).nbytes for column in table.itercols())
    print(
        f"{len(table)} sources, {np.count_nonzero(table['flags'] & Flags.FAILED)} failed, in "
        f"{time.perf_counter() - start:.0f} s. The calling process took "
        f"{1e3 * cpu / len(table):.2f} ms a source and {peak / 1e6:.0f} MB, for a mosaic of "
        f"{image.nbytes / 1e6:.0f} MB and a table of {size / 1e6:.0f} MB"
    )


def pairs(_):
    """Random pairs three half-light radii apart, with nothing given but the PSF."""
    rng, errors, merged = np.random.default_rng(0), [], 0
    for seed in range(24):
        radius, angle = rng.uniform(3, 5), rng.uniform(0, 2 * np.pi)
        dx, dy = 1.5 * radius * np.cos(angle), 1.5 * radius * np.sin(angle)
        pair = [
            Galaxy(75 + sign * dx, 75 + sign * dy, flux, radius, rng.choice([1, 2, 4]),
                   rng.uniform(0.6, 1), rng.uniform(0, np.pi))
            for sign, flux in ((1, 40000), (-1, 40000 * rng.uniform(0.25, 1)))
        ]  # fmt: skip
        image = draw_field((151, 151), pair, seed=seed, sky=100)
        table = decompose_sources(image, psf=psf_image(), progress=False)
        rows = [np.hypot(table["x_0"] - g.x, table["y_0"] - g.y).argmin() for g in pair]
        merged += rows[0] == rows[1]
        errors += [table["flux"][row] / g.flux - 1 for row, g in zip(rows, pair, strict=True)]
    print(
        f"Pairs: {np.sum(np.abs(errors) < 0.05)} of {len(errors)} fluxes within 5%; median error "
        f"{np.median(errors):+.1%}, worst {max(errors, key=abs):+.1%}; {merged} not deblended"
    )


def colors(_):
    """Bulge + disc galaxies of one colour, in seeings of 2.6 and 4.5 pixels."""
    rng, found = np.random.default_rng(0), {False: [], True: []}
    for _ in range(16):
        radius, share = rng.uniform(2.5, 5), rng.uniform(0.1, 0.5)
        bulge = galsim.Sersic(4, half_light_radius=0.3 * radius, flux=share)
        galaxy = bulge + galsim.Exponential(half_light_radius=radius, flux=1 - share)
        galaxy = galaxy.shear(q=rng.uniform(0.4, 1), beta=rng.uniform(0, 3) * galsim.radians)
        bands = {}
        for name, flux, fwhm in (("r", 12000, 2.6), ("g", 12000 * 10**-0.32, 4.5)):
            image = rng.normal(size=(81, 81))
            add_profile(image, galaxy * flux, 40.2, 39.7, fwhm)
            bands[name] = Band(image, error=1.0, psf=psf_image(fwhm))
        for forced, own in found.items():
            own.append(decompose_bands(bands, n_max=4, forced=forced).color("g", "r"))
    for forced, own in found.items():
        offsets, errors = np.transpose(own) - [[0.8], [0]]
        print(
            f"Colours, {'forced' if forced else 'joint'}: mean offset {offsets.mean():+.4f} mag, "
            f"scatter {offsets.std():.4f}, worst {abs(offsets).max():.4f}; "
            f"quoted error {np.median(errors):.4f}"
        )


def report_ntt(table, image):
    from photutils.aperture import CircularAperture, aperture_photometry
    from photutils.background import Background2D

    print(
        f"NTT field: {len(table)} sources, {np.mean(table['flux'] > 0):.1%} with a finite positive "
        f"flux; median chi2 per pixel {np.nanmedian(table['chi2'] / table['n_pixels']):.3f}"
    )
    x, y, flux = (np.asarray(table[name]) for name in ("x_0", "y_0", "flux"))
    radii, light = (
        np.maximum(2 * table["r90"], 12),
        image.data - Background2D(image.data, 64).background,
    )
    ratios = []
    for row in np.flatnonzero(
        (flux > 15 * table["flux_err"]) & (table["flags"] & Flags.TRUNCATED == 0)
    ):
        near = np.hypot(x - x[row], y - y[row]) < radii[row] + 5
        margin = min(x[row], y[row], 1023 - x[row], 1023 - y[row])
        if flux[near].sum() < 1.03 * flux[row] and margin > radii[row]:
            aperture = CircularAperture((x[row], y[row]), radii[row])
            ratios.append(flux[row] / aperture_photometry(light, aperture)["aperture_sum"][0])
    low, middle, high = np.percentile(ratios, [16, 50, 84])
    print(
        f"Flux over aperture flux of {len(ratios)} bright, isolated sources: median {middle:.3f}, "
        f"68% from {low:.3f} to {high:.3f}, all from {min(ratios):.3f} to {max(ratios):.3f}"
    )


def ntt(args):
    image = read_image(args.data / "field_ntt/galaxies.fits")
    psf = read_psf(args.data / "field_ntt/psf_oversampled2.fits", oversampling=2)
    report_ntt(table := decompose_sources(image, psf=psf, workers=args.workers), image)
    if args.figure:  # without the image, so that it shows only measurements
        plot_catalog(table).savefig(args.figure, dpi=80)


def abell(args):
    name = args.data / "abell2744_hst/abell_2744_dwarf_galaxy_f105w"
    image = read_image(f"{name}.fits.gz", error=f"{name}_rms.fits.gz")
    psf = read_psf(name.with_name("f105w_psf.fits.gz"), recenter=True)
    with warnings.catch_warnings(action="ignore"):  # drizzling has lowered the sky's scatter
        table = decompose_sources(image, psf=psf, progress=False)
    model, _, residual = (np.asarray(each) for each in field_images(table, image, psf=psf))
    error = image.uncertainty.array
    lit = model > 5 * error
    print(
        f"Abell 2744: the residual's rms is {np.std(residual / error):.2f} sigma, under a peak of "
        f"{np.max(model / error):.0f}; where the model is above 5 sigma, its absolute sum is "
        f"{abs(residual[lit]).sum() / model[lit].sum():.1%} of the light"
    )


def main():
    parts = {f.__name__: f for f in (workers, memory, large, pairs, colors, ntt, abell)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--count", type=int, default=6000, help="galaxies, for workers")
    parser.add_argument("--data", type=Path, help="the folder with field_ntt and abell2744_hst")
    parser.add_argument("--workers", type=int, default=1, help="for ntt and large")
    parser.add_argument("--n-max", help="the order, for large")
    parser.add_argument("--figure", help="a PNG for the overview of ntt")
    args = parser.parse_args()
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    if {"ntt", "abell"} & set(args.parts) and args.data is None:
        parser.error("ntt and abell need --data")
    for name in args.parts or ("workers", "memory"):
        parts[name](args)


if __name__ == "__main__":
    main()
