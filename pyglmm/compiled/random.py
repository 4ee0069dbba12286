"""Random numbers inside kernels, from NumPy's SFC64 stream. The whole state is four words, so a chain can be stored."""

import math

import numpy as np

from pyglmm.compiled import Struct, Vector, Words, inline, kernel

_LAYERS = 256
_TAIL = 3.6541528853610088  # where the lowest of 256 equal-area layers meets the normal curve


class Random(Struct):
    state: Words

    @classmethod
    def seeded(cls, seed: int | np.random.SeedSequence) -> "Random":
        return cls(state=np.array(np.random.SFC64(seed).state["state"]["state"], np.uint64))


def _ziggurat() -> Vector:
    """The layers' widths, from the base (with its tail folded in) up to the peak. Marsaglia and Tsang (2000)."""
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)
_Stream = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inline
def _load(rng: Random) -> _Stream:
    """Read the generator's state. A loop that makes many draws holds it in registers, between this and `_store`."""
    return rng.state[0], rng.state[1], rng.state[2], rng.state[3]


@inline
def _store(rng: Random, stream: _Stream) -> None:
    rng.state[0], rng.state[1], rng.state[2], rng.state[3] = stream


@inline
def _advance(stream: _Stream) -> tuple[np.uint64, _Stream]:
    a, b, c, counter = stream
    result = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return result, (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + result, counter + np.uint64(1))


@inline
def word(rng: Random) -> np.uint64:
    """64 random bits."""
    bits, stream = _advance(_load(rng))
    _store(rng, stream)
    return bits


@inline
def _fraction(bits: np.uint64) -> float:
    return (int(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def uniform(rng: Random) -> float:
    """Uniform on the open interval (0, 1)."""
    return _fraction(word(rng))


@kernel
def fill_uniform(rng: Random, out: Vector) -> None:
    stream = _load(rng)
    for i in range(len(out)):
        bits, stream = _advance(stream)
        out[i] = _fraction(bits)
    _store(rng, stream)


@inline
def _in_layer(bits: np.uint64) -> tuple[float, int]:
    """A layer of the ziggurat, and a point along it."""
    layer = int(np.int64(bits) & (_LAYERS - 1))
    return (np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer], layer


@kernel
def _finish_normal(rng: Random, x: float, layer: int) -> float:
    """Finish a draw whose point lies beyond the layer above its own, and so perhaps above the curve: one in seventy."""
    while abs(x) >= _WIDTHS[layer + 1]:
        while layer == 0:
            excess = -math.log(uniform(rng)) / _TAIL
            if -2 * math.log(uniform(rng)) > excess * excess:
                return math.copysign(_TAIL + excess, x)
        if _HEIGHTS[layer] + uniform(rng) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-0.5 * x * x):
            break
        x, layer = _in_layer(word(rng))
    return x


@inline
def normal(rng: Random) -> float:
    x, layer = _in_layer(word(rng))
    return x if abs(x) < _WIDTHS[layer + 1] else _finish_normal(rng, x, layer)


@kernel
def fill_normal(rng: Random, out: Vector) -> None:
    stream = _load(rng)
    for i in range(len(out)):
        bits, stream = _advance(stream)
        x, layer = _in_layer(bits)
        if abs(x) >= _WIDTHS[layer + 1]:
            _store(rng, stream)
            x, stream = _finish_normal(rng, x, layer), _load(rng)
        out[i] = x
    _store(rng, stream)


@kernel
def chi_square(rng: Random, df: float) -> float:
    """Draw from a chi-square distribution by Marsaglia and Tsang's gamma method. It gives NaN unless df is positive."""
    if not df > 0:
        return math.nan
    shape, boost = df / 2, 1.0
    if shape < 1:
        boost = math.exp(math.log(uniform(rng)) / shape)
        shape += 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(rng)
        v = (1 + c * x) ** 3
        if v > 0 and math.log(uniform(rng)) < 0.5 * x * x + d * (1 - v + math.log(v)):
            return 2 * d * v * boost


@kernel
def truncated_normal(rng: Random, low: float, high: float) -> float:
    """Draw a standard normal between two bounds, however far out they lie, by Robert's (1995) three envelopes."""
    if not low < high:
        return low if low == high else math.nan
    sign = 1.0
    if low < -high:
        sign, low, high = -1.0, -high, -low
    nearest = max(low, 0.0)
    if (high - nearest) * (high + nearest) < 2.5:
        while True:
            x = low + (high - low) * uniform(rng)
            if 2 * math.log(uniform(rng)) < (nearest - x) * (nearest + x):
                return sign * x
    if low < 0.6:
        while True:
            x = normal(rng) if low < 0 else abs(normal(rng))
            if low < x < high:
                return sign * x
    rate = 0.5 * (low + math.hypot(low, 2.0))
    while True:
        x = low - math.log(uniform(rng)) / rate
        if x <= high and -2 * math.log(uniform(rng)) > (x - rate) ** 2:
            return sign * x


@inline
def accepts(rng: Random, log_ratio: float) -> bool:
    """The Metropolis-Hastings decision. A ratio that is NaN is a rejection."""
    return log_ratio >= 0 or math.log(uniform(rng)) < log_ratio
