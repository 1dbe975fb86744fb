"""formulaic's `contr.*` spellings, as patsy's contrasts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

NAMES = tuple(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff"))


@dataclass(frozen=True)
class Contrast:
    """A contrast of formulaic's, which can be called again with its arguments."""

    name: str
    arguments: tuple[Any, Any] = ((), {})

    def __call__(self, *positional: Any, **named: Any) -> Contrast:
        # patsy calls any contrast that it can, with no arguments.
        return Contrast(self.name, (positional, named)) if positional or named else self

    def _coded(self, levels: Any, reduced: bool) -> Any:
        import patsy
        from formulaic.transforms import TRANSFORMS

        theirs = getattr(TRANSFORMS["contr"], self.name.removeprefix("contr."))
        theirs = theirs(*self.arguments[0], **self.arguments[1])
        matrix, form = (
            theirs.get_coding_matrix(list(levels), reduced),
            theirs.get_factor_format(list(levels), reduced),
        )
        return patsy.ContrastMatrix(
            np.asarray(matrix), [form.format(name="", field=item) for item in matrix.columns]
        )

    def code_with_intercept(self, levels: Any) -> Any:
        return self._coded(levels, False)

    def code_without_intercept(self, levels: Any) -> Any:
        return self._coded(levels, True)
