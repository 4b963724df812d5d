"""The options that say what to fit, shared by ``sersiclets fit`` and ``catalog``."""

import argparse
from collections.abc import Callable
from typing import Any

from ..fitting.fitters import LinearSimplexFitter, VariableProjectionFitter
from ..models import sersiclets
from ..models.third_order import ThirdOrderExpansion2D, ThirdOrderProfile2D

_MODELS: dict[str, Any] = {
    "smooth-sersiclet": sersiclets.SmoothSersiclet2D,
    "sersiclet": sersiclets.Sersiclet2D,
    "polar-shapelet": sersiclets.PolarShapelet2D,
    "disclet": sersiclets.Disclet2D,
    "de-vaucouleurlet": sersiclets.DeVaucouleurlet2D,
    "cartesian-shapelet": sersiclets.CartesianShapelet2D,
    "third-order-profile": ThirdOrderProfile2D,
    "third-order-expansion": ThirdOrderExpansion2D,
}
_FITTERS = {"variable-projection": VariableProjectionFitter, "linear-simplex": LinearSimplexFitter}


def _one_of(table: dict[str, Any]) -> Callable[[str], Any]:
    """A parser of the table's names, and of the names of its classes."""

    def parse(text: str) -> Any:
        for name, kind in table.items():
            if text.lower().replace("_", "-") in (name, kind.__name__.lower()):
                return kind
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(table)}")

    return parse


def _word_or(number: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return text if text in words else number(text)
        except ValueError:
            expected = f"{'a whole' if number is int else 'a'} number or {', '.join(words)}"
            raise argparse.ArgumentTypeError(f"{text!r} is not {expected}") from None

    return parse


def add_fit_options(parser: argparse.ArgumentParser, n_max: int | str) -> None:
    """Add the options, with this default order."""
    group = parser.add_argument_group("fit")
    add = group.add_argument
    add(
        "--model",
        type=_one_of(_MODELS),
        default="smooth-sersiclet",
        help=f"{', '.join(_MODELS)}, or a class's name (default: %(default)s)",
    )
    add(
        "--n-max",
        type=_word_or(int, "auto", "bic", "gaussian"),
        default=n_max,
        help="the order, or auto, bic or gaussian to choose it (default: %(default)s)",
    )
    add(
        "--sky",
        type=_word_or(float, "fit"),
        default="fit",
        help="its level, or fit (the default); write a negative one as --sky=-1e-3",
    )
    add("--anchor", action="store_true", help="make the model's geometry the galaxy's")
    add("--fitter", type=_one_of(_FITTERS), help=f"{' (the default) or '.join(_FITTERS)}")
    add("--backend", default="cpu", help="cpu (the default) or opencl; see 'sersiclets devices'")
    add(
        "--sampling",
        type=_word_or(int, "auto", "center"),
        default="auto",
        help="auto (the default), center, or samples per pixel",
    )
    add("--gain", type=float, help="electrons per count, for the source's own noise")
    add("--read-noise", type=float, help="in electrons; the sky must still be in the image")
    add(
        "--correlation",
        metavar="FILE",
        help="an image of the noise's correlation at each offset, or 'measure'",
    )


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that those options stand for."""
    names = "model", "n_max", "sky", "anchor", "fitter", "backend", "sampling", "gain", "read_noise"
    options = {name: getattr(args, name) for name in (*names, "correlation")}
    if args.correlation not in (None, "measure"):
        from ..io import read_image

        options["correlation"] = read_image(args.correlation).data
    return options
