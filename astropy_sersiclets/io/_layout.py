"""Which of a file's images is the science, the noise or the mask."""

from collections.abc import Collection

from astropy_sersiclets._headers import card
from astropy_sersiclets.io._files import OpenFile, Plane, list_planes

_NAMES = {
    "science": ("SCI", "SCIENCE", "IMAGE", "IMG", "DATA", "FLUX"),
    "error": ("ERR", "ERROR", "SIGMA", "RMS", "STDDEV", "UNCERT"),
    "variance": ("VAR", "VARIANCE", "STAT"),
    "inverse variance": ("IVAR", "INVVAR"),
    "weight": ("WHT", "WGT", "WEIGHT", "WEIGHTS"),
    "flags": ("DQ", "FLAG", "FLAGS", "QUALITY", "BPM", "MSK"),
    "mask": ("MASK",),
    "segmentation": ("SEG", "SEGM", "SEGMAP", "SEGMENTATION"),
    "psf": ("PSF", "PSFIMAGE"),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names}
# CCDData.write calls every uncertainty UNCERT, and gives its class in UTYPE.
_UNCERTAINTY_CLASSES = {"VarianceUncertainty": "variance", "InverseVariance": "inverse variance"}

NOISE_ROLES = ("error", "variance", "inverse variance", "weight")


def role(plane: Plane) -> str | None:
    """What the plane's name says that it holds."""
    return _UNCERTAINTY_CLASSES.get(card(plane.header, "UTYPE")) or _ROLES.get(plane.name)


def science_plane(file: OpenFile) -> Plane:
    """The image to fit."""
    chosen = file.chosen_plane()
    if chosen is not None:
        return chosen
    candidates = _science_candidates(file) or file.planes
    return _only(candidates, file, "image to fit")


def _science_candidates(file: OpenFile) -> list[Plane]:
    possible = [plane for plane in file.planes if role(plane) in (None, "science")]
    return (
        [plane for plane in possible if plane.name in ("SCI", "SCIENCE")]
        or [plane for plane in possible if plane.index == 0]
        or [plane for plane in possible if role(plane)]
        or possible
    )


def plane_for(file: OpenFile, roles: Collection[str], version: int = 1) -> Plane:
    """The image in a file that was given for one of these roles."""
    chosen = file.chosen_plane()
    if chosen is not None:
        return chosen
    named = [plane for plane in file.planes if role(plane) in roles]
    same_chip = [plane for plane in named if plane.version == version]
    return _only(same_chip or named or file.planes, file, next(iter(roles)))


def companion(file: OpenFile, science: Plane, wanted: str) -> Plane | None:
    """The plane with this role that belongs to the science image, in the same file."""
    chips = _science_candidates(file)
    if science not in chips:
        return None
    found = [plane for plane in file.planes if role(plane) == wanted]
    if len(chips) > 1:
        if sum(chip.version == science.version for chip in chips) == 1:
            found = [plane for plane in found if plane.version == science.version]
        else:
            found = _following(science, chips, found, file)
    return _only(found, file, wanted) if found else None


def _following(
    science: Plane, chips: list[Plane], found: list[Plane], file: OpenFile
) -> list[Plane]:
    """Without EXTVER to pair them, each chip's planes must come before the next chip."""
    owners = [sum(chip.index < plane.index for chip in chips) - 1 for plane in found]
    if found and owners != list(range(len(chips))):
        raise ValueError(
            f"{file.path.name} does not say which of {list_planes(found)} belongs to "
            f"{science.extension}; name it, as in --error '[{found[0].index}]' or --flags"
        )
    return found and [found[chips.index(science)]]


def _only(planes: list[Plane], file: OpenFile, what: str) -> Plane:
    if not planes:
        raise ValueError(f"{file.path.name} holds no image; is it a table?")
    if len(planes) > 1:
        raise ValueError(
            f"{file.path.name} has several images that could be the {what} "
            f"({list_planes(planes)}); choose one, as in '{file.path.name}[{planes[0].index}]'"
        )
    return planes[0]
