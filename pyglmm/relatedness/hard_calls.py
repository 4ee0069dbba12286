"""Products of genotypes that are all 0, 1 or 2, by counting bits. That is exact, and several times faster than BLAS.

A call less one is -1, 0 or 1, which takes two bits: whether it is homozygous, and if so whether it is 2. Two ids'
product over 64 markers is the number at which both are homozygous, less twice the number at which they are opposite.
"""

import numpy as np

from pyglmm.compiled import Bits, Bytes, Integers, Matrix, inline, kernel
from pyglmm.progress import Stage

_MARKERS = 16_384  # markers that are packed at a time
_BAND = 8  # ids whose bits stay in the processor's fastest cache while all the others' go by


def add_products(codes: np.ndarray, markers: np.ndarray, lower: Matrix, progress: Stage) -> None:
    """Add Xᵀ X to a lower triangle, where X is these markers' rows of `codes`, less one. Progress is in markers."""
    size = len(lower)
    for start in range(0, len(markers), _MARKERS):
        batch = markers[start : start + _MARKERS]
        planes = np.zeros((2, -(-len(batch) // 64), size), np.uint64)
        _pack(np.ascontiguousarray(codes), batch, planes[0], planes[1])
        homozygous, high = np.ascontiguousarray(planes.transpose(0, 2, 1))
        for first in range(0, size, _BAND):
            stop = min(first + _BAND, size)
            _add_band(homozygous, high, first, stop, lower)
            progress.update(len(batch) * (stop**2 - first**2) / size**2)


@kernel
def _pack(codes: Bytes, markers: Integers, homozygous: Bits, high: Bits) -> None:
    """Set a bit for each marker, in words × ids."""
    for k in range(len(markers)):
        calls, word, bit = codes[markers[k]], k // 64, np.uint64(k % 64)
        for i in range(len(calls)):
            homozygous[word, i] |= np.uint64(calls[i] != 1) << bit
            high[word, i] |= np.uint64(calls[i] == 2) << bit


@kernel
def _add_band(homozygous: Bits, high: Bits, first: int, stop: int, lower: Matrix) -> None:
    """Add the products for the rows from `first` to `stop`, from bits in ids × words."""
    for j in range(stop):
        for i in range(max(first, j), stop):
            product = np.int64(0)
            for word in range(homozygous.shape[1]):
                both = homozygous[i, word] & homozygous[j, word]
                product += _count_bits(both) - 2 * _count_bits(both & (high[i, word] ^ high[j, word]))
            lower[i, j] += product


@inline
def _count_bits(word: np.uint64) -> np.int64:
    """Count a word's set bits. The compiler knows this sequence, and uses the processor's instruction for it."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))
