"""The tests of Andrae, Melchior & Jahnke (2011), as ``sersiclets paper`` runs them.

Nothing here is public. Each test is written with the public API, and may serve as an example.
"""

__all__: list[str] = []
