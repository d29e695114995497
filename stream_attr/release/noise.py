"""Exact discrete Laplace noise from the operating system's cryptographic source. There is no seed.

The method is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy",
on whole arrays. It uses integers only, and the tests hold it against OpenDP's sampler.
"""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_attr.core.arrays import Mask

# 64-bit integers where they suffice, and Python's own beyond.
Wide = NDArray[Any]
_WORD_BITS = 63


def _random_bits(bits: int, count: int) -> Wide:
    if bits > _WORD_BITS:
        high, low = _random_bits(bits - _WORD_BITS, count), _random_bits(_WORD_BITS, count)
        return np.asarray((high.astype(object) << _WORD_BITS) | low.astype(object))
    width = 1 if bits <= 8 else 8
    words = np.frombuffer(os.urandom(count * width), dtype=f"u{width}")
    return np.asarray(words & ((1 << bits) - 1), dtype=np.int64)


def uniform_below(limit: int, count: int) -> Wide:
    if limit == 1:
        return np.zeros(count, dtype=np.int64)
    bits = (limit - 1).bit_length()
    draws = _random_bits(bits, count)
    again = np.flatnonzero(draws > limit - 1)
    while len(again):
        draws[again] = _random_bits(bits, len(again))
        again = again[draws[again] > limit - 1]
    return draws


def _bernoulli_exp(numerators: Wide, denominator: int) -> Mask:
    """True with probability exp(−x), for each x = numerator / denominator in [0, 1].

    Trial k succeeds with probability x / k. The first failure comes at an odd k with probability exp(−x).
    """
    result = np.zeros(len(numerators), dtype=np.bool_)
    alive = np.arange(len(numerators))
    trial = 1
    while len(alive):
        result[alive] = trial % 2 == 1
        alive = alive[uniform_below(trial, len(alive)) == 0]
        alive = alive[uniform_below(denominator, len(alive)) < numerators[alive]]
        trial += 1
    return result


def discrete_laplace(scale: int, count: int) -> Wide:
    """Python integers with P(x) proportional to exp(−|x| / scale)."""
    parts: list[Wide] = [np.empty(0, dtype=object)]
    missing = count
    while missing > 0:
        remainders = uniform_below(scale, min(missing * 5 // 3 + 8, 1 << 18))
        remainders = remainders[_bernoulli_exp(remainders, scale)]
        wholes = np.zeros(len(remainders), dtype=np.int64)
        alive = np.arange(len(remainders))
        while len(alive):
            alive = alive[_bernoulli_exp(np.ones(len(alive), dtype=np.int64), 1)]
            wholes[alive] += 1
        sizes = wholes.astype(object) * scale + remainders.astype(object)
        negative = uniform_below(2, len(sizes)) == 1
        # Zero would otherwise come twice as often as it should, once with each sign.
        parts.append(np.where(negative, -sizes, sizes)[~(negative & (sizes == 0))])
        missing -= len(parts[-1])
    return np.concatenate(parts)[:count]
