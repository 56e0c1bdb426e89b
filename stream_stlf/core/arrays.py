"""Names for the array types in use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Shorts = NDArray[np.int16]
Flags = NDArray[np.uint8]
Mask = NDArray[np.bool_]
Array = NDArray[Any]
