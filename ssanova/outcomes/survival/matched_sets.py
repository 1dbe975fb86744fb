"""Checking the sets of a matched study."""

from dataclasses import replace

import numpy as np

from ssanova.data.source import Source, check_outcome
from ssanova.errors import SSANOVAError
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.rows import learn_risk_sets


@check_outcome.register
def _check_sets(family: ConditionalLogistic, source: Source) -> None:
    """Refuse sets that cannot be fitted, and count those that say nothing."""
    learn_risk_sets(family, source)
    table, schema = source.in_memory("A matched study").overview, source.schema
    member, name = table.follow_up.stratum, ", ".join(item.name for item in schema.formula.strata)
    first = np.unique(member, return_index=True)[1][member]
    weight = table.freq * table.weight
    repeated = (schema.repeats(table) != 1).any()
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
    notes = [
        f"{count:,} of {len(contrasted):,} matched sets {reason}, and add nothing."
        for reason, count in counts.items()
        if count
    ]
    source.info = replace(source.info, notes=(*source.info.notes, *notes))
