"""Short names for the array types in use."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Gains = NDArray[np.complex128]
Features = NDArray[np.float32]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Bytes = NDArray[np.uint8]
Mask = NDArray[np.bool_]
