"""What floating point and samples can resolve.

A share is of a sum of squares, unless its comment says otherwise.
"""

#: Sums in float32 give a remainder of this share to about a part in a thousand.
FLOAT32_RESOLUTION = 1e-3
#: Cells that are summed in float32 keep details down to this share of their magnitude.
FLOAT32_ERROR = 2e-4
#: A Gram matrix squares the condition, so it resolves a remainder only down to this share.
GRAM_RESOLUTION = 1e-12
#: A difference of two sums in float64 is measured afresh once it falls below this share of them.
CANCELLATION = 1e-8
#: A number this much smaller than its neighbours is the rounding error of float64.
NEGLIGIBLE = 1e-14
#: Magnitudes within these limits can be squared and summed in float32.
FLOAT32_RANGE = (1e-12, 1e12)
#: The most rounds of a root search or a refinement. They end sooner unless rounding stalls them.
MOST_ROUNDS = 16
