"""Names for the array types of the annotations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
