"""Accuracy and speed of render_image against GalSim: ``python benchmarks/rendering.py``.

Sérsic profiles of n 0.5 to 6, half-light radius 1 to 10 pixels and |e| up to 0.6, at random
centres and angles, are drawn on 64 x 64 pixels. Errors are the largest in any pixel, over the
peak. Speeds are ratios to GalSim at its default accuracy, in the same run. GalSim's
reference images take some minutes, and up to 9 GB of memory.
"""

import itertools
import time

import galsim
import numpy as np
from astropy.modeling.models import Sersic2D

from astropy_sersiclets import PSF, Sersiclet2D, render_image

SIZE = 64
TIGHT = galsim.GSParams(
    maxk_threshold=1e-5, kvalue_accuracy=1e-6, folding_threshold=1e-3, maximum_fft_size=20000
)
# Name, FWHM of the Moffat profile before the pixel, and samples per pixel.
PSFS = [("FWHM 3.5 px", 3.5, 1), ("FWHM 2.5 px", 2.5, 1), ("FWHM 1.5 px, 4x oversampled", 1.5, 4)]


def observed_psf(seeing, oversampling):
    """The image of a star, pixel included."""
    size = 40 * oversampling + 1
    star = galsim.Convolve(seeing, galsim.Pixel(1), gsparams=TIGHT)
    image = star.drawImage(nx=size, ny=size, scale=1 / oversampling, method="no_pixel")
    return PSF(image.array, oversampling)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def draw(galaxy, seeing, offset, gsparams=None):
    blurred = galsim.Convolve(galaxy, seeing, gsparams=gsparams)
    return blurred.drawImage(nx=SIZE, ny=SIZE, scale=1, offset=offset, dtype=float).array


def main():
    rng = np.random.default_rng(0)
    print(f"{'PSF':30}{'cases':>6}{'median':>9}{'worst':>9}{'center':>9}{'time/GalSim':>13}")
    for name, fwhm, oversampling in PSFS:
        seeing = galsim.Moffat(3.5, fwhm=fwhm, trunc=19)
        psf, rows = observed_psf(seeing, oversampling), []
        for n, radius, e in itertools.product((0.5, 1, 2, 4, 6), (1, 3, 10), (0, 0.3, 0.6)):
            offset, theta, q = rng.uniform(-0.5, 0.5, 2), rng.uniform(0, np.pi), (1 - e) / (1 + e)
            sersic = Sersic2D(1, radius / np.sqrt(q), n, *(offset + (SIZE - 1) / 2), 1 - q, theta)
            model = Sersiclet2D.from_sersic(sersic)
            galaxy = galsim.Sersic(n, half_light_radius=radius, flux=model.total_flux)
            galaxy = galaxy.shear(q=q, beta=theta * galsim.radians)
            truth = draw(galaxy, seeing, offset, TIGHT)
            draw(galaxy, seeing, offset)  # GalSim tabulates each new index once
            image, ours = timed(render_image, model, truth.shape, psf=psf)
            theirs = timed(draw, galaxy, seeing, offset)[1]
            naive = render_image(model, truth.shape, psf=psf, sampling="center")
            errors = [abs(each - truth).max() / truth.max() for each in (image, naive)]
            rows.append([*errors, ours / theirs])
        errors, naive_errors, ratios = np.transpose(rows)
        print(
            f"{name:30}{len(rows):6}{np.median(errors):9.1e}{errors.max():9.1e}"
            f"{naive_errors.max():9.1e}{np.median(ratios):13.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
