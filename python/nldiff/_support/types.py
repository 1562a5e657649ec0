"""Type aliases shared by the package."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Field: TypeAlias = NDArray[np.floating[Any]]
Float64: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Coords: TypeAlias = tuple[Float64, ...]
SpaceFunction: TypeAlias = Callable[[Coords], ArrayLike]
Reaction: TypeAlias = Callable[[float, Coords, Field], ArrayLike]
Initial: TypeAlias = ArrayLike | SpaceFunction
SpeciesReaction: TypeAlias = Callable[[float, Coords, dict[str, Field]], Mapping[str, ArrayLike]]
