"""The description of a survey's design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ssanova.errors import SSANOVAError, check_choice, check_positive

REPLICATE_TYPES = ("jackknife", "jk1", "jkn", "jk2", "brr", "fay", "bootstrap")
LONELY_RULES = ("raise", "certainty", "remove", "adjust", "average")


@dataclass(frozen=True)
class Survey:
    """A survey's design, by the names of its columns. Pass it as ``SSANOVA(..., survey=)``.

    Parameters
    ----------
    weights : str
        The sampling weights, on any scale.
    strata, psu : str, optional
        The strata and the primary sampling units, which may be numbered within strata.
    fpc : str, optional
        The number of units in the stratum's population, or the share of them that was sampled.
    replicates : list of str, optional
        Replicate weights, each a whole weight, in place of `strata` and `psu`.
    replicate_type : {"jackknife", "jk1", "jkn", "jk2", "brr", "fay", "bootstrap"}, optional
        "jackknife" reads its kind from the pattern of the weights.
    rho : float, optional
        Fay's coefficient.
    lonely : {"raise", "certainty", "remove", "adjust", "average"}
        For a stratum with one unit, as R's ``survey.lonely.psu``: refuse it, give it no variance,
        measure it from the grand mean, or give it the average of the others.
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

    def __post_init__(self) -> None:
        for name in ("weights", "strata", "psu", "fpc"):
            value = getattr(self, name)
            if not isinstance(value, str) and (value is not None or name == "weights"):
                raise SSANOVAError(
                    f"Survey({name}=) takes the name of a column, not {type(value).__name__}."
                )
        check_choice("lonely", self.lonely, LONELY_RULES)
        if self.replicates is None:
            if self.replicate_type is not None or self.rho is not None:
                raise SSANOVAError("replicate_type= and rho= need replicates=. Name those columns.")
            return
        if isinstance(self.replicates, str) or len(self.replicates) < 2:
            raise SSANOVAError(f"replicates={self.replicates!r} must list two or more columns.")
        if self.strata or self.psu or self.fpc:
            raise SSANOVAError(
                "Replicate weights hold the design. Leave out strata=, psu= and fpc=."
            )
        kind = self.replicate_type.lower() if isinstance(self.replicate_type, str) else None
        check_choice("replicate_type", kind, REPLICATE_TYPES)
        if (kind == "fay") != (self.rho is not None):
            raise SSANOVAError("replicate_type='fay' and rho= go together. Pass both or neither.")
        if self.rho is not None:
            check_positive("rho", self.rho, 1)
        object.__setattr__(self, "replicates", tuple(map(str, self.replicates)))
        object.__setattr__(self, "replicate_type", kind)

    @property
    def _columns(self) -> list[str]:
        named = (self.weights, self.strata, self.psu, self.fpc, *(self.replicates or ()))
        return [name for name in named if name is not None]
