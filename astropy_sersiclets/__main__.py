"""``python -m astropy_sersiclets`` is the ``sersiclets`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
