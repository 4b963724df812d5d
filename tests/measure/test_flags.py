"""Each flag is raised by its cause, and none by a plain galaxy."""

import re

import numpy as np
import pytest

import astropy_sersiclets as sl
from astropy_sersiclets import Flags
from astropy_sersiclets.fitting import recipe
from astropy_sersiclets.fitting.search import Stopping
from tests.galaxies import PSF, composite, noisy, sersic, star

DATA = noisy(sersic())
Y, X = np.indices(DATA.shape)
NOISE = np.random.default_rng(2).normal(size=DATA.shape)


def flags(data=DATA, **options):
    return sl.decompose(data, **{"error": 1.0, "psf": PSF, "n_max": 0} | options).flags


def short_of_steps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recipe, "Stopping", lambda tolerance: Stopping(tolerance, maxiter=1))
        return flags()


def cut_off_psf():
    with pytest.warns(sl.InputWarning):
        return flags(psf=PSF[8:-8, 8:-8])


def empty_stamp():
    table = sl.decompose_sources([DATA, np.zeros(DATA.shape)], error=1.0, n_max=0, progress=False)
    return Flags(int(table["flags"][1]))


CAUSES = {
    Flags.NOT_CONVERGED: short_of_steps,
    Flags.AT_BOUND: lambda: flags(priors={"index": (0.5, 1.2)}),
    Flags.UNDERSAMPLED: lambda: flags(noisy(sersic(1.0, 1.5)), n_max=6, regularization=None),
    Flags.TRUNCATED: lambda: flags(noisy(sersic(4.0, 9.0))),
    # Many modes far below the PSF's width all look alike.
    Flags.LOST_RANK: lambda: flags(
        noisy(sersic(1.0, 1.5, 21)),
        priors={"beta": 0.05, "n": 0.5, "e1": 0, "e2": 0},
        n_max=6,
        regularization=None,
    ),
    Flags.UNRESOLVED: lambda: flags(NOISE + star(DATA.shape, 20.2, 19.7, 2000)),
    Flags.MUCH_MASKED: lambda: flags(mask=abs(X - 23) < 3),
    Flags.SKY_UNCERTAIN: lambda: flags(noisy(sersic(1.0, 9.0, signal_to_noise=100))[9:-9, 9:-9]),
    Flags.LOW_SIGNAL: lambda: flags(NOISE + sersic().image / 50, position=(20, 20)),
    Flags.POOR_FIT: lambda: flags(noisy(composite())),
    Flags.CORRELATED_NOISE: lambda: flags(noisy(sersic(), correlated=True), correlation=False),
    Flags.BLENDED: lambda: flags(DATA + star(DATA.shape, 34, 7, 1500), mask=X < 0),
    Flags.UNSTABLE: lambda: flags(NOISE - sersic().image / 50, position=(20, 20)),
    Flags.FAILED: empty_stamp,
    Flags.SKY_GRADIENT: lambda: flags(DATA + 0.05 * X),
    Flags.NEEDLESS_COMPONENT: lambda: flags(model="sersic+point"),
    Flags.PSF_CUT_OFF: cut_off_psf,
}


@pytest.mark.parametrize("flag", Flags, ids=lambda flag: flag.name)
def test_each_flag_has_a_cause(flag):
    assert flag in CAUSES[flag]()
    assert flag.explain()[flag.name]


@pytest.mark.parametrize("n_max", [0, "auto"])
def test_a_plain_galaxy_has_no_flag(n_max):
    assert flags(n_max=n_max) == 0


@pytest.mark.parametrize(("x_slope", "y_slope"), [(0.05, 0.0), (0.0, -0.04), (0.03, 0.03)])
def test_the_note_gives_the_size_of_a_tilt(x_slope, y_slope):
    tilt, mask = x_slope * X + y_slope * Y, (X > Y + 25) | (Y > X + 25)  # which ties the slopes
    result = sl.decompose(DATA + tilt, error=1.0, psf=PSF, n_max=0, mask=mask)
    size = float(re.search(r"tilted, by (\S+) sigma", " ".join(result.notes))[1])
    outskirts = ~mask / (1 + (sersic().image / 3) ** 2)
    assert size == pytest.approx(np.cov(tilt.ravel(), aweights=outskirts.ravel()) ** 0.5, rel=0.1)
