r"""The local penalty, :math:`\int h(x)^2 f''(x)^2 dx`.

h(x) is the half-width of the window about x that holds a fifth of the rows. A curve may then bend
sharply where the data are dense, and tends to a line in a sparse tail. The null space is unchanged.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array, quantiles
from ssanova.kernels.knots import gap_mass, thinned

# The share of the rows in a window. It defines the penalty, and is a choice that is not derived.
_SHARE = 0.2
# Where the windows start: one at every 1.25% of the rows, so that h changes little between two.
_STARTS = np.linspace(0, 1 - _SHARE, 65)
# From a logarithm's origin to the nearest value, over that value's distance from the median. It
# keeps the logarithm finite, and is a rule of thumb.
_LEAST_GAP = 0.02


@dataclass(frozen=True, eq=False)
class Bandwidth:
    """h, from windows that each hold a fifth of the rows; it is never under the `least` gap.

    Its `unit` makes a lambda give about the degrees of freedom that it does under the papers'.
    """

    starts: Array
    ends: Array
    least: float
    unit: float = 1.0

    @classmethod
    def of(cls, values: Array, weights: Array) -> Bandwidth:
        """Learn it from sorted distinct values."""
        starts, ends = quantiles(values, weights, [_STARTS, np.minimum(_STARTS + _SHARE, 1)])
        least = float((values[1:] - values[:-1]).min())
        values, weights = thinned(values, weights)
        # The degrees of freedom go as the integral of (density / h^2)^(1/4).
        mass = gap_mass(values, weights, 0.25)
        widths = cls(starts, ends, least)((values[1:] + values[:-1]) / 2)
        return cls(starts, ends, least, float(mass.sum() / (mass @ widths**-0.5)) ** 2)

    @cached_property
    def range(self) -> float:
        """The greatest h over the least, which is 2 for evenly spread values."""
        widths = self(
            np.concatenate([self.starts[:1], (self.starts + self.ends) / 2, self.ends[-1:]])
        )
        return float(widths.max() / widths.min())

    @property
    def percentiles(self) -> Array:
        """The values at every 2.5% of the rows, from the least to the greatest."""
        return np.concatenate([self.starts[:40:2], self.ends[24::2]])

    def logarithmic(self, x: Array) -> Array:
        """Return the distance from the origin whose logarithm would make the values symmetric.

        It is judged by the median and the outer 2.5%, and lies beyond the shorter tail.
        """
        least, *points, greatest = self.percentiles[[0, 1, 20, -2, -1]]
        edge, sign = (least, 1) if np.dot(points, [1, -2, 1]) > 0 else (greatest, -1)
        near, middle, far = np.sort(sign * (points - edge))
        gap = (middle**2 - near * far) / max(near + far - 2 * middle, self.least)
        return max(gap, _LEAST_GAP * middle, self.least) + np.maximum(sign * (x - edge), 0)

    def __call__(self, x: Array) -> Array:
        # The nearest window is one of the two whose centres lie either side of x.
        before = (self.starts + self.ends)[1:-1].searchsorted(2 * x)
        widths = (np.maximum(x - self.starts[j], self.ends[j] - x) for j in (before, before + 1))
        return np.maximum(np.minimum(*widths), self.least) / self.unit
