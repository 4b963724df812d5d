"""``sersiclets fit``: one galaxy, or one in each of many stamps, from files to files."""

import argparse
import json
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..io._atomic import atomic_path, check_writable, printable_name
from ..io._extras import require_extra
from ..io.images import open_image
from ..pipeline.bands.band import Band
from ..pipeline.bands.decompose import decompose_bands
from ..pipeline.bands.result import MultiBandDecomposition, result_of_bands
from ..pipeline.decompose import decompose
from ..pipeline.decomposition import Decomposition, result_of
from ..plotting import file_figure, plot_corner, plot_decomposition, plot_exposures
from .bands import add_band_options, band_files, given_bands
from .fit_table import Row, fit_table
from .inputs import add_input_options, given_psf, input_files, open_input
from .options import add_fit_options, fit_options, option_files, sky_file
from .places import add_place_options, given_places

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from matplotlib.figure import Figure

_SUFFIXES = re.compile(r"(\.(fits?|fts|npy|gz|bz2|fz))*(\[[^][]*\])*$", re.IGNORECASE)
_TABLE_ENDINGS = (".ecsv", ".csv", ".parquet", ".vot")
_NAMES_FILES = ("error", "variance", "weight", "mask", "flags", "segmentation", "psf", "sky")
_SCREEN = "-"
Fit = Decomposition | MultiBandDecomposition


def stem(path: str | Path) -> str:
    """A file's name without its folder, FITS suffixes, extension and section."""
    return _SUFFIXES.sub("", Path(path).name, count=1)


def save_figure(figure: "Figure", path: Path, overwrite: bool) -> None:
    """Write a picture whole or not at all."""
    with atomic_path(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=100, format="png", pil_kwargs={"compress_level": 3})


def add_parser(commands: Any) -> None:
    """Register the command."""
    summary = "fit one galaxy; print its measurements, and write a FITS file and a PNG"
    parser = commands.add_parser(
        "fit",
        help=summary,
        description=summary,
        epilog="Several images or places give one table. In the name of a map or a PSF, {} stands "
        "for each image's own without its ending, as in --error {}_sigma.fits.",
    )
    add_input_options(parser)
    parser.add_argument("more", nargs="*", metavar="image", help="further stamps to fit alike")
    add_place_options(parser)
    parser.add_argument(
        "--mask-neighbors",
        action=argparse.BooleanOptionalAction,
        help="mask detected neighbours (default: only if no mask is given)",
    )
    add_fit_options(parser, n_max="auto")
    add_band_options(parser)

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        help="the FITS file, with the PNG beside it (default: IMAGE_fit.fits here); for several "
        "fits, or if it ends in .ecsv, .csv, .parquet or .vot, the table (default: fits.ecsv)",
    )
    add("--folder", help="with a table, write each fit's FITS file and PNG too, in this folder")
    add("--no-plot", action="store_true", help="write no PNG")
    add(
        "--json",
        nargs="?",
        const=_SCREEN,
        metavar="FILE",
        help="print JSON in place of the summary; or write it to a .json file",
    )
    add(
        "--samples",
        metavar="FILE",
        help="write 1000 samples of the posterior to this table, with a corner plot beside it",
    )
    add("--verbose", action="store_true", help="print the routine notes too")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--quiet", action="store_true", help="show no progress")
    parser.set_defaults(run=run)


class _Job(NamedTuple):
    """One fit: the options as they apply to its image, and the files to write."""

    args: argparse.Namespace
    place: "SkyCoord | tuple[float, float] | None"
    result: Path | None
    picture: Path | None


def _for_image(args: argparse.Namespace, image: str) -> argparse.Namespace:
    prefix = str(Path(image).with_name(stem(image) or "_"))
    given = {name: getattr(args, name) for name in _NAMES_FILES}
    own = {
        name: text.replace("{}", prefix) for name, text in given.items() if isinstance(text, str)
    }
    bands = [[word.replace("{}", prefix) for word in words] for words in args.add_band]
    return argparse.Namespace(**vars(args) | own | {"image": image, "add_band": bands})


def _plan(args: argparse.Namespace) -> tuple[list[_Job], Path | None]:
    """The fits to make, and the table's file if there is one."""
    images, places, jobs = [args.image, *args.more], given_places(args), []
    is_table = len(images) * len(places) > 1 or (args.output or "").lower().endswith(_TABLE_ENDINGS)
    for image in images:
        for rank, place in enumerate(places, 1):
            name = stem(image) + f"_{rank}" * (len(places) > 1) + "_fit.fits"
            result: Path | None = Path(args.folder or "", name).expanduser()
            if is_table and not args.folder:
                result = None
            elif args.output and not is_table:
                result = Path(args.output).expanduser()
            picture = result.with_name(f"{stem(result)}.png") if result and result.name else None
            jobs.append(
                _Job(_for_image(args, image), place, result, None if args.no_plot else picture)
            )
    return jobs, Path(args.output or "fits.ecsv").expanduser() if is_table else None


def _corner_path(args: argparse.Namespace) -> Path:
    path = Path(args.samples).expanduser()
    return path.with_name(f"{Path(stem(path)).stem}.png")


def _check_samples(args: argparse.Namespace, is_many: bool) -> list[Path]:
    from ..io.catalog_file import catalog_paths, check_catalog

    if is_many:
        raise ValueError("--samples is for one fit, and not for a table of them")
    require_extra("sample", "--samples")
    picture = [] if args.no_plot else [check_writable(_corner_path(args), args.overwrite)]
    return catalog_paths(check_catalog(args.samples, args.overwrite)) + picture


def _check_outputs(args: argparse.Namespace, jobs: list[_Job], table: Path | None) -> None:
    """Find whatever would stop the outputs from being written, before any fit is made."""
    if args.json not in (None, _SCREEN) and not args.json.lower().endswith(".json"):
        raise ValueError(f"--json takes a .json file or nothing, not {args.json}")
    if jobs[0].result and jobs[0].result.suffix.lower() in (".png", ".zip", ".z"):
        raise ValueError(
            "--output names the FITS file, as .fits or .fits.gz; the PNG goes beside it"
        )
    if args.folder and args.output and not table:
        raise ValueError("--output and --folder both place the one fit; keep one")
    if args.folder:
        Path(args.folder).expanduser().mkdir(parents=True, exist_ok=True)
    outputs = [path for job in jobs for path in (job.result, job.picture) if path]
    outputs += [Path(args.json).expanduser()] if args.json not in (None, _SCREEN) else []
    for path in outputs:
        check_writable(path, args.overwrite)
    if table:
        from ..io.catalog_file import catalog_paths, check_catalog

        bands = [args.band, *(words[0] for words in args.add_band)] * bool(args.add_band)
        check_catalog(table, args.overwrite, {f"matched_flux_err_{band}": None for band in bands})
        outputs += catalog_paths(table)
    if args.samples:
        outputs += _check_samples(args, table is not None)
    inputs, taken = set[Path](), set[Path]()
    for job in jobs:
        inputs |= input_files(job.args, *option_files(job.args), *band_files(job.args))
    for path in outputs:
        if path.resolve() in inputs:
            raise ValueError(f"{path} is one of the inputs; choose another --output")
        if path.resolve() in taken:
            raise ValueError(f"two outputs would be written to {path}; give each another name")
        taken.add(path.resolve())


def _fit(job: _Job, progress: bool) -> Fit:
    args = job.args
    options = fit_options(args, reads_sky=False)
    options.update(psf=given_psf(args), psf_error=args.psf_error)
    options.update(position=job.place, size=args.size)
    image = open_input(args)
    if name := sky_file(args):
        options["sky"] = open_image(name)
    if not args.add_band:
        return decompose(image, mask_neighbors=args.mask_neighbors, progress=progress, **options)
    if args.mask_neighbors is not None:
        raise ValueError("with --add-band, neighbours are masked in each image that has no mask")
    own = {field.name: options.pop(field.name) for field in fields(Band) if field.name in options}
    bands = given_bands(args, reads=False)
    bands = {args.band: [Band(image, **own), *bands.pop(args.band, [])], **bands}
    sky = "plane" if args.sky == "plane" else None  # a level or a map is of one image
    rule = own["correlation"] if args.correlation in ("measure", "none") else None
    return decompose_bands(bands, forced=args.forced, sky=sky, correlation=rule, **options)


def _write(job: _Job, fit: Fit) -> None:
    if job.result:
        fit.write(job.result, overwrite=job.args.overwrite)
    if job.picture and isinstance(fit, Decomposition):
        title = printable_name(Path(job.args.image).name)
        figure = plot_decomposition(result_of(fit), file_figure(), title)
        save_figure(figure, job.picture, job.args.overwrite)
    elif job.picture and isinstance(fit, MultiBandDecomposition):
        figure = plot_exposures(result_of_bands(fit), file_figure())
        save_figure(figure, job.picture, job.args.overwrite)


def _write_samples(args: argparse.Namespace, fit: Fit) -> list[Path]:
    from ..io.catalog_file import write_catalog
    from ..io.catalog_meta import catalog_meta
    from ..pipeline.sampling import corner_columns, fitted_values

    own = fit if isinstance(fit, Decomposition) else fit.reference
    samples, result = own.sample(progress=not args.quiet), result_of(own)
    samples.meta = catalog_meta(dict(samples.meta))
    write_catalog(samples, args.samples, overwrite=args.overwrite)
    if args.no_plot:
        return [args.samples]
    figure = plot_corner(
        corner_columns(result, samples, None), fitted_values(result), file_figure()
    )
    save_figure(figure, _corner_path(args), args.overwrite)
    return [args.samples, _corner_path(args)]


def _rows(jobs: list[_Job], quiet: bool) -> list[Row]:
    """A stamp that cannot be fitted gets a row that says why, and the others go on."""
    from tqdm.auto import tqdm

    rows = []
    for job in tqdm(jobs, desc="Fitting", unit="stamp", delay=1, leave=False, disable=quiet):
        name = printable_name(job.args.image)
        try:
            fit = _fit(job, progress=False)
        except (ValueError, OSError, MemoryError) as error:
            failure = " ".join(str(error).split())
            tqdm.write(f"sersiclets: warning: {name} failed: {failure}", sys.stderr)
            rows.append(Row(name, None, failure=failure))
        else:
            _write(job, fit)
            unit = fit.unit if isinstance(fit, Decomposition) else fit.reference.unit
            rows.append(Row(name, fit.to_dict(), unit))
    if not any(row.record for row in rows):
        raise ValueError("no stamp could be fitted, so no table was written")
    return rows


def run(args: argparse.Namespace) -> int:
    """Fit, report and write."""
    jobs, table = _plan(args)
    _check_outputs(args, jobs, table)
    if table:
        from ..io.catalog_file import write_catalog

        rows = _rows(jobs, args.quiet)
        write_catalog(fit_table(rows), table, overwrite=args.overwrite)
        text, written = json.dumps([row.as_record() for row in rows], indent=2), [table]
        fitted = [row.record for row in rows if row.record]
        flagged = sum(bool(record["flags"]) for record in fitted)
        summary = f"Fitted {len(fitted)} of {len(rows)}; {flagged} of those have flags."
    else:
        fit = _fit(jobs[0], progress=not args.quiet)
        _write(jobs[0], fit)
        text, summary = fit.to_json(), fit.summary(args.verbose)
        written = [path for path in (jobs[0].result, jobs[0].picture) if path]
        written += _write_samples(args, fit) if args.samples else []
    if args.json not in (None, _SCREEN):
        with atomic_path(args.json, args.overwrite) as scratch:
            scratch.write_text(text + "\n", encoding="ascii")
        written.append(args.json)
    print(text if args.json == _SCREEN else summary)
    where = sys.stderr if args.json == _SCREEN else sys.stdout
    print(f"Wrote {' and '.join(map(printable_name, written))}", file=where)
    return 0
