"""Negative binomial counts whose means are mixed over one lattice that all rows share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from skcount._arrays import Array, slices

#: The probability, for each row, of the tail that a sum leaves out.
TAIL = 1e-11
_LONGEST_SUM = 1 << 21
#: What a Fourier transform wraps around is damped by this factor, and its rounding grows as much.
_DAMPING = 1e-4


@dataclass(frozen=True)
class Mixture:
    """Row ``i`` has the mean ``means[q]`` with the probability ``masses[q, i]``."""

    means: Array
    masses: Array
    dispersion: float

    def sum_of_rows(self) -> Array | None:
        """The pmf of the sum over rows, from its generating function; None if it is too long.

        The function of a sum of many rows vanishes beyond the first few frequencies, so this
        costs far less than a table for each row.
        """
        if (reach := self._reach()) > _LONGEST_SUM:
            return None
        size = fft.next_fast_len(int(reach), real=True)
        spectrum, decay = np.zeros(size // 2 + 1, dtype=complex), np.log(_DAMPING) / size
        by_row = np.ascontiguousarray((self.masses / self.masses.sum(axis=0)).T)
        for part in slices(len(spectrum), max(2**18 // max(self.masses.shape), 32)):
            log_z = decay - 2j * np.pi * np.arange(part.start, part.stop) / size
            spectrum[part] = (by_row @ self._generating(log_z).view(float)).view(complex).prod(0)
            if np.abs(spectrum[part]).max() < 1e-16 * abs(spectrum[0]):
                break
        damped = fft.irfft(spectrum, size)
        noise = max(-4.0 * damped.min(), 1e-15 * damped.max())
        pmf = np.where(damped > noise, damped, 0.0) * np.exp(-decay * np.arange(size))
        wrapped = 10.0 * _DAMPING * TAIL * len(by_row)
        return np.where(np.cumsum(pmf) > wrapped, pmf, 0.0)

    def _generating(self, log_z: Array) -> Array:
        """``E[z^Y] = (1 + d mean (1 - z))^(-1 / d)``, as ``(lattice, points)``."""
        d, gap = max(self.dispersion, 1e-30), -np.expm1(log_z)
        a, b = np.outer(d * self.means, gap.real), np.outer(d * self.means, gap.imag)
        # NumPy's log1p loses the digits of a small complex number.
        log = 0.5 * np.log1p(a * (2.0 + a) + b * b) + 1j * np.arctan2(b, 1.0 + a)
        return np.asarray(np.exp(log * (-1.0 / d)))

    def _reach(self) -> float:
        """A count that the sum exceeds only through the rows' last `TAIL`."""
        pooled, d = self.masses.sum(axis=1), max(self.dispersion, 1e-8)
        row_means, odds = self.means @ self.masses, d * self.means
        variance = pooled @ (self.means * (1.0 + (1.0 + d) * self.means)) - row_means @ row_means
        largest = 16.0
        while largest <= _LONGEST_SUM:
            beyond = pooled @ special.betainc(largest, 1.0 / d, odds / (1.0 + odds))
            if beyond < TAIL * len(row_means):
                break
            largest *= 1.25
        return float(row_means.sum() + 10.0 * np.sqrt(max(variance, 0.0)) + largest)
