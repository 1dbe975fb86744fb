"""Bringing the JSON of an older format up to the present one, before it is decoded."""

from typing import Any

from ssanova.storage.old_expressions import keep_meaning

VERSION = 5
# The fields that each version added, by record, with what they are for an older model.
_ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "column_type": {"zone": None},
        "record": {
            "ending": "not recorded",
            "history": [],
            "fallbacks": [],
            "components": [],
            "compared": {"pairs": []},
            "icc": {"float": "nan"},
        },
        "variable": {"basis": None},
        "smooth": {"penalty": None},
        "spline": {"local": False},
        "formula": {"random": [], "times": [], "strata": []},
        "schema": {"strata": [], "time": None, "survey": False, "titles": {"pairs": []}},
        "spread": {"title": None, "central": None, "histograms": []},
        "profile": {"central_support": {"pairs": []}},
        "census": {"survey": None},
        "conditioning": {"absorbed": False},
        "goodness": {"concordance": {"float": "nan"}, "person_time": {"float": "nan"}},
        "posterior": {"random": None},
        "digest": {
            "interaction_tests": {"pairs": []},
            "debiased": {"pairs": []},
            "biased": [],
            "baseline": None,
            "concurvity": {"pairs": []},
            "proportional_tests": {"pairs": []},
        },
    },
    3: {"baseline": {"periods": None, "influence": None}, "census": {"outside": 0}},
    4: {
        "posterior": {"shapes": [], "changes": None},
        "digest": {"debiased_curves": {"pairs": []}, "biased_curves": []},
    },
    5: {
        "schema": {"causes": [], "passed_over": []},
        "influence": {"lingering": None},
        "baseline": {"frailty": None, "excess": {"pairs": []}},
        "random_effects": {"shifts": None},
        "formula": {"correlation": None, "predictor": "", "others": []},
        "term": {"predictor": ""},
        "posterior": {"intercepts": None},
    },
}


def migrate(value: Any, version: int) -> Any:
    """Return a model of this version as the present one would hold it."""
    if isinstance(value, list):
        return [migrate(item, version) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if not isinstance(content, dict):
        return {tag: migrate(content, version)}
    fields = {name: migrate(item, version) for name, item in content.items()}
    if tag == "schema" and version < 2:  # these were then the caller's own
        fields["functions"] = {
            "pairs": [[name, None] for name in ("cut", "interaction", "seq", "quantile")]
        }
    if version < 3:
        fields |= keep_meaning(tag, fields)
    for later in range(version + 1, VERSION + 1):
        fields |= _ADDED[later].get(tag, {})
    if tag == "digest" and version < 3:
        own = [[name, fields.pop(name)] for name in ("baseline", "proportional_tests")]
        fields["kept"] = {"pairs": own if own[0][1] else []}
    return {tag: fields}
