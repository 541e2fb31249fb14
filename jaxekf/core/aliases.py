"""Array shapes. `n` counts states and `m` measurements."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " _"]
Mask = Bool[Array, " _"]
Matrix = Float[Array, "_ _"]
StateVector = Float[Array, " n"]
StateMatrix = Float[Array, "n n"]
# A time of the model: the step's number unless times were given.
Time = Real[Array, ""]

# A number that a user gave: NumPy's once it is checked, and JAX's while it is traced.
Setting = Array | np.ndarray
