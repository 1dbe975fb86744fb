"""The facts of a fit, which are saved with it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.data.source import SampleInfo
from ssanova.fitting.options import Options
from ssanova.fitting.state import Event

# A standard deviation below this share of the noise in one level's own estimate is reported as at
# its boundary: the level then keeps less than a two-thousandth of that estimate.
ZERO = 0.02
ONE = 1 - 1e-4  # a correlation beyond this prints as 1, and is reported as at its boundary


class Component(NamedTuple):
    """A standard deviation or a correlation, by a `centre` that has this `error`.

    A standard deviation is ``unit sinh(centre)``, and a correlation, which has no unit, ``tanh``.
    """

    grouping: str
    parameter: str
    centre: float
    error: float
    unit: float | None

    def at(self, errors: float) -> float:
        if self.unit is None:
            return float(np.tanh(self.centre + errors * self.error))
        return self.unit * float(
            np.sinh(np.clip(self.centre + errors * self.error, 0, np.log(1 / TINY)))
        )

    def with_interval(self, alpha: float) -> list[float]:
        critical = float(special.ndtri(1 - alpha / 2))
        return [self.at(errors) for errors in (0, -critical, critical)]

    @property
    def at_boundary(self) -> bool:
        return self.centre < ZERO if self.unit else abs(self.at(0)) > ONE


@dataclass(frozen=True, eq=False)
class Record:
    """The facts of a fit.

    `rho` is log(n lambda) by subspace, and `fixed` is that where the user gave it and NaN
    elsewhere. `criterion_scale` is the variance that UBR used.
    """

    options: Options
    info: SampleInfo
    rho: Array
    fixed: Array
    edf: dict[str, float]
    criterion: float
    scale: float
    criterion_scale: float
    converged: bool
    groups: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    ending: str
    history: tuple[Event, ...]
    fallbacks: tuple[str, ...]
    components: tuple[Component, ...] = ()
    icc: float = np.nan
    compared: dict[str, float] = field(default_factory=dict)
