"""The structure that docs/maintainers/architecture.md describes."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import ssanova

PACKAGE = Path(ssanova.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).as_posix().removesuffix(".py"): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
    if "_datasets" not in path.parts
}
LAYERS = """
    _version errors arrays parallel files control survey habits seams kernels linalg likelihoods
    smoothing formula data design discrete variances mixed fitting inference outcomes report storage
    estimate evaluation results model comparison standalone sklearn datasets __init__
""".split()  # noqa: SIM905

# For each kind: the code that asks for it, its own modules, and the others that may ask, with why.
KINDS = {
    "a partial likelihood": (
        r"Partial|Cox|ConditionalLogistic|.*\.timeline|if .*(formula\.times|schema\.time)",
        ["outcomes/survival/", "formula/"],
        {
            "data/cleaning": "reads a status of 1 and 2 as R's Surv() does",
            "fitting/dispersion": "doubts large weights on follow-up",
            "inference/hypotheses/comparison": "names the rule for ties as what differs",
        },
    ),
    "another family": (
        r"Binomial|Poisson|Gaussian|Gamma|InverseGaussian|NegativeBinomial|Tweedie"
        r"|.*\.(distribution|shape_name|family\.name) (==|!=|in|not in) .*",
        ["likelihoods/"],
        {
            "results": "has the public attribute nb_alpha",
            "smoothing/working": "solves a least-squares problem as a Gaussian fit",
            "fitting/dispersion": "checks the variance that the Poisson family fixes",
            "outcomes/series/correlated": "hands the solver a Gaussian working model",
            "outcomes/series/conditional_poisson": "is a Poisson likelihood",
            "outcomes/series/strata": "turns that family into it",
        },
    ),
    "random effects": (
        r"Mixed|RandomEffects|.*\.is_mixed|.*posterior\.random|if .*formula\.random",
        ["mixed/", "inference/groups/", "formula/"],
        {
            "outcomes/series/correlated": "whitens their matrix",
            "outcomes/series/autoregression": "refuses groups that split a series",
            "outcomes/survival/frailties": "integrates a Cox model's out in its own way",
            "outcomes/survival/frailty_errors": "reads those",
            "outcomes/survival/states": "adds their errors to a row's risks",
            "outcomes/survival/curves": "leaves such rows to that module",
            "inference/core/posterior": "holds them, beside the coefficients",
            "storage/codec": "lists the saved format",
            "storage/consistency": "checks the saved format",
            "model": "refuses them beside a survey",
            "fitting/driver": "refuses them beside cross-validation or a sandwich",
            "inference/diagnostics/residuals": "counts a group's own effect in a row's leverage",
            "report/summary": "shows no criterion, as the working model's means nothing",
        },
    ),
    "a series": (
        r"Autoregression|Correlated|ConditionalPoisson|Lagged|LaggedEffect|DistributedLag",
        ["outcomes/series/", "design/kinds/lagged", "kernels/lags"],
        {},
    ),
    "several predictors": (
        r"SeveralPredictors|Categorical|Ordinal|Multinomial|Distributional|Dispersed|Lms",
        ["outcomes/predictors/"],
        {},
    ),
    "an estimator of variance": (
        r"ModelBased|HC0|HC1|Clustered|DesignBased|SurveySource|.*info\.survey"
        r"|.*cov_type (==|!=|in|not in) .*",
        ["variances/"],
        {
            "model": "reads the argument survey=",
            "fitting/options": "reads the argument cov_type=",
            "outcomes/survival/scores": "uses the plain sandwich to steady a score test",
        },
    ),
    "a kind of term": (
        r"Spline|ThinPlate|Nominal|Levels|FixedBasis|.*smooth\.kind (==|!=|in|not in) .*",
        ["kernels/", "design/kinds/"],
        {},
    ),
    "a pool, or a saved fit": (
        r"Pooled|PooledBand|Saved|len\(.*\.fits\) [=>].*",
        ["inference/fits/", "inference/core/rubin"],
        {
            "results": "makes a pool",
            "storage/archive": "reads both",
            "inference/estimands/predictions": "averages several fits on the link scale",
            "inference/estimands/points": "finds the rows that several fits share",
            "report/summary": "names the pooled statistic",
            "report/page": "says whose residuals it shows",
        },
    ),
    "a method": (
        r".*\.method (==|!=|in|not in) \(?'.*",
        ["fitting/options"],
        {"model": "reads the argument groups=, which is for k-fold"},
    ),
}


def imported(module):
    """Return the package's modules that one imports, even if only for types or when called."""
    names = set()
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    ours = (name.removeprefix("ssanova.") for name in names if name.startswith("ssanova."))
    return {name.replace(".", "/") for name in ours} & MODULES.keys()


def expressions(tree):
    """Yield the names and comparisons in some code, and after "if" whatever is tested for truth."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name | ast.Attribute | ast.Compare):
            yield ast.unparse(node)
        tested = node.values if isinstance(node, ast.BoolOp) else []
        tested = [node.test] if isinstance(node, ast.If | ast.IfExp) else tested
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "bool":
            tested = node.args
        yield from (f"if {ast.unparse(item)}" for item in tested)


def asks(module, pattern):
    return any(re.fullmatch(pattern, text) for text in expressions(MODULES[module]))


def test_imports_follow_the_layers():
    for module in MODULES:
        for other in imported(module):
            below, above = (LAYERS.index(name.split("/")[0]) for name in (other, module))
            assert below <= above, (module, other)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_no_imports_form_a_ring_of_folders_or_of_modules(depth):
    def place(module):
        return "/".join(module.split("/")[:depth])

    graph = TopologicalSorter()
    for module in MODULES:
        graph.add(place(module), *set(map(place, imported(module))) - {place(module)})
    assert set(graph.static_order()) == set(map(place, MODULES))


@pytest.mark.parametrize("kind", KINDS)
def test_only_a_kinds_own_modules_ask_for_it(kind):
    pattern, own, exceptions = KINDS[kind]
    others = (module for module in MODULES if not module.startswith(tuple(own)))
    assert {module for module in others if asks(module, pattern)} == exceptions.keys()
