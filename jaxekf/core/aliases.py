"""Array shapes. `n` counts states and `m` measurements."""

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " _"]
Mask = Bool[Array, " _"]
Matrix = Float[Array, "_ _"]
StateVector = Float[Array, " n"]
StateMatrix = Float[Array, "n n"]
