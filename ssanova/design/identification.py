"""The terms whose effects the data cannot tell apart, such as age, period and cohort."""

import numpy as np

from ssanova.design.design import Design, Term


def _takes_over(term: Term, dropped: Term) -> bool:
    """Whether a term has a shared column by rule, and not by the order in which both were written.

    A margin has it before its interaction, and s(x) before x.
    """
    is_margin = {*term.smooths, *term.by} < {*dropped.smooths, *dropped.by}
    is_curve = bool(term.smooths) and not dropped.smooths
    return is_margin or (is_curve and set(term.variables) == set(dropped.variables))


def confounded_terms(design: Design) -> list[str]:
    """Return the terms that share an unpenalised direction, which any of them could be given."""
    aliasing, found = design.aliasing, set()
    if aliasing.kept.all() or not aliasing.kept.any():
        return []
    kept = aliasing.kept
    lengths = np.linalg.norm(np.linalg.inv(aliasing.transform[:, kept]), axis=1)
    for name, relation in zip(design.null_terms[~kept], aliasing.relations, strict=True):
        involved = set(design.null_terms[kept][np.abs(relation[kept]) * lengths >= 1]) - {name}
        dropped = design.term_named[name]
        if rivals := {key for key in involved if not _takes_over(design.term_named[key], dropped)}:
            found |= {name, *rivals}
    return [term.name for term in design.terms if term.name in found and term.variables]
