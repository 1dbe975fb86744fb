"""The description of a survey's design."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ssanova.errors import SSANOVAError, check_choice, check_positive

REPLICATE_TYPES = ("jackknife", "jk1", "jkn", "jk2", "brr", "fay", "bootstrap", "sdr", "other")
LONELY_RULES = ("raise", "certainty", "remove", "adjust", "average")
_R_NAMES: dict[str | None, str] = {"successive-difference": "sdr", "acs": "sdr"}


def _factors(rscales: Any, count: int) -> tuple[float, ...]:
    values = np.asarray(rscales)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (count,)):
        raise SSANOVAError(
            f"rscales={rscales!r} must be one number, or one for each of the {count} replicates."
        )
    if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
        raise SSANOVAError(f"rscales={rscales!r} must be finite, not negative, and not all zero.")
    return tuple(np.broadcast_to(values, count).astype(float).tolist())


@dataclass(frozen=True)
class Survey:
    """A survey's design, by the names of its columns. Pass it as ``SSANOVA(..., survey=)``.

    Parameters
    ----------
    weights : str
        The sampling weights or inverse-probability weights, on any scale.
    strata, psu : str, optional
        The strata and the primary sampling units, which may be numbered within strata.
    fpc : str, optional
        The number of units in the stratum's population, or the share of them that was sampled.
    replicates : list of str, optional
        Replicate weights, each a whole weight, in place of `strata` and `psu`.
    replicate_type : str, optional
        "jackknife", which reads its kind from the pattern of the weights; "jk1", "jkn", "jk2",
        "brr", "fay", "bootstrap", "sdr" (successive differences), or "other".
    rho : float, optional
        Fay's coefficient.
    lonely : {"raise", "certainty", "remove", "adjust", "average"}
        For a stratum with one unit, as R's ``survey.lonely.psu``: refuse it, give it no variance,
        measure it from the grand mean, or give it the average of the others.
    scale : float, optional
        The factor on the replicates' sum of squares, in place of their type's.
    rscales : float or list of float, optional
        A further factor for each replicate.
    mse : bool
        Measure the replicates from the estimate of the full sample, and not from their mean.
    """

    weights: str
    strata: str | None = None
    psu: str | None = None
    _: KW_ONLY
    fpc: str | None = None
    replicates: Sequence[str] | None = None
    replicate_type: str | None = None
    rho: float | None = None
    lonely: str = "raise"
    scale: float | None = None
    rscales: float | Sequence[float] | None = None
    mse: bool = False

    def __post_init__(self) -> None:
        for name in ("weights", "strata", "psu", "fpc"):
            value = getattr(self, name)
            if not isinstance(value, str) and (value is not None or name == "weights"):
                raise SSANOVAError(
                    f"Survey({name}=) takes the name of a column, not {type(value).__name__}."
                )
        check_choice("lonely", self.lonely, LONELY_RULES)
        if not isinstance(self.mse, bool | np.bool_):
            raise SSANOVAError(f"mse={self.mse!r} must be True or False.")
        if self.replicates is not None:
            self._read_replicates()
        elif given := [
            name
            for name in ("replicate_type", "rho", "scale", "rscales", "mse")
            if getattr(self, name) is not None and getattr(self, name) is not False
        ]:
            raise SSANOVAError(f"{given[0]}= needs replicates=. Name those columns.")

    def _read_replicates(self) -> None:
        assert self.replicates is not None
        if isinstance(self.replicates, str) or len(self.replicates) < 2:
            raise SSANOVAError(f"replicates={self.replicates!r} must list two or more columns.")
        if self.strata or self.psu or self.fpc or self.lonely != "raise":
            raise SSANOVAError(
                "Replicate weights hold the design. Leave out strata=, psu=, fpc= and lonely=."
            )
        kind = self.replicate_type.lower() if isinstance(self.replicate_type, str) else None
        is_scaled = self.scale is not None or self.rscales is not None
        kind = "other" if self.replicate_type is None and is_scaled else _R_NAMES.get(kind, kind)
        check_choice("replicate_type", kind, REPLICATE_TYPES)
        if kind == "other" and not is_scaled:
            raise SSANOVAError(
                "replicate_type='other' needs scale= or rscales=. See the survey's guide."
            )
        if (kind == "fay") != (self.rho is not None):
            raise SSANOVAError("replicate_type='fay' and rho= go together. Pass both or neither.")
        if self.rho is not None:
            check_positive("rho", self.rho, 1)
        if self.scale is not None:
            check_positive("scale", self.scale)
        if self.rscales is not None:
            object.__setattr__(self, "rscales", _factors(self.rscales, len(self.replicates)))
        object.__setattr__(self, "replicates", tuple(map(str, self.replicates)))
        object.__setattr__(self, "replicate_type", kind)

    @property
    def _columns(self) -> list[str]:
        named = (self.weights, self.strata, self.psu, self.fpc, *(self.replicates or ()))
        return [name for name in named if name is not None]
