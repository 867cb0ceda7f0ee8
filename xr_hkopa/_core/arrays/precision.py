"""What floating point can resolve. Each share is of a sum of squares, unless it says otherwise."""

#: Sums in float32 give a remainder of this share to about a part in a thousand.
FLOAT32_RESOLUTION = 1e-3
#: A Gram matrix squares the condition, so it resolves a remainder only down to this share.
GRAM_RESOLUTION = 1e-12
#: A difference of two sums in float64 is measured afresh once it falls below this share of them.
CANCELLATION = 1e-8
#: A number this much smaller than its neighbours is the rounding error of float64.
NEGLIGIBLE = 1e-14
#: Magnitudes within these limits can be squared and summed in float32.
FLOAT32_RANGE = (1e-9, 1e9)
#: An error within this many units of the last place is measured on the cells that users get.
#: Above it, their rounding is within the margin that a target leaves.
NEAR_ROUNDING = 1000
