"""The ``sersiclets`` command."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .._version import __version__
from ..exceptions import BackendError

__all__ = ["main"]

_COMMANDS = "demo", "fit", "catalog", "psf", "galfit", "imfit", "paper", "devices"


def _one_line(message: Any) -> str:
    return " ".join(str(message).split())


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"sersiclets: warning: {_one_line(message)}", file=sys.stderr)


def _spare_the_collector() -> None:
    """Searching the imported libraries for garbage takes a quarter of a short command's time."""
    gc.freeze()
    gc.set_threshold(gc.get_threshold()[0], 300, 10)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="sersiclets",
        description="Describe galaxies as a Sersic profile plus orthonormal corrections. "
        "Positions are (x, y), counted from 0.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    if argv is None:  # the process is ours
        argv = sys.argv[1:]
        _spare_the_collector()
    # Only the command that is wanted is imported.
    for name in [name for name in argv[:1] if name in _COMMANDS] or _COMMANDS:
        import_module(f".{name}", __name__).add_parser(commands)
    args = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(args.run(args))
    except (ValueError, OSError, ImportError, MemoryError, BackendError) as error:
        print(f"sersiclets: error: {_one_line(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sersiclets: interrupted", file=sys.stderr)
        return 130
