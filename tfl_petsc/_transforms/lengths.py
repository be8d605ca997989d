"""Which transform lengths are fast."""

from __future__ import annotations

import math

# Fitted to FFTW's times for lengths from 240 to 2560.
SLOWNESS_OF_A_FACTOR = {3: 0.17, 5: 0.12, 7: 0.17}
SLOWNESS_OF_A_MISSING_TWO = 0.15
ODD_PARTS = [3**a * 5**b * 7**c for a in range(4) for b in range(4) for c in range(2)]
# Up to this many nodes, a matrix product is faster than a sine transform by an FFT of awkward length.
LONGEST_DENSE = 180


def slowness(length: int) -> float:
    """About how many times longer each point of an FFT takes than at a power of two."""
    result = 1 + SLOWNESS_OF_A_MISSING_TWO * max(0, 2 - ((length & -length).bit_length() - 1))
    for prime, extra in SLOWNESS_OF_A_FACTOR.items():
        while length % prime == 0:
            length, result = length // prime, result + extra
    return result if length.bit_count() == 1 else math.inf


def fast_length(least: int) -> int:
    """The length from `least` on at which a square array is transformed soonest."""
    lengths = (odd << (-(-least // odd) - 1).bit_length() for odd in ODD_PARTS)
    return min(lengths, key=lambda length: length**2 * slowness(length))
