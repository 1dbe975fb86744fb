"""Checking the sets of a matched study."""

from __future__ import annotations

import numpy as np

from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError


def check_matched_sets(table: Table, schema: Schema) -> list[str]:
    """Refuse sets that cannot be fitted, and count those that say nothing."""
    member, name = table.follow_up.stratum, ", ".join(item.name for item in schema.formula.strata)
    first = np.unique(member, return_index=True)[1][member]
    weight = table.freq * table.weight
    repeated = "freq_weights" in schema.arguments and not schema.survey
    if repeated or (weight != weight[first]).any():
        raise SSANOVAError(
            f"In a matched study a weight belongs to a whole set of {name}. Pass var_weights that "
            "are the same in all its rows; 3 then stands for three such sets."
        )
    contrasted = np.bincount(member, table.y != table.y[first]) > 0
    if not contrasted.any():
        raise SSANOVAError(
            f"No set of {name} has both a case and a control, so there is nothing to compare. "
            "Check that strata() names the matched sets."
        )
    differs = np.any([0 * member, *(x != x[first] for x in table.values.values())], axis=0)
    counts = {
        "have no case or no control": np.sum(~contrasted),
        "are alike in every variable": np.sum(contrasted & (np.bincount(member, differs) == 0)),
    }
    return [
        f"{count:,} of {len(contrasted):,} matched sets {reason}, and add nothing."
        for reason, count in counts.items()
        if count
    ]
