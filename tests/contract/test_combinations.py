"""Feature x wrapper x tool: each cell agrees with the plain model, or is refused by name.

Add a feature, a wrapper or a tool to its list, and it is tested with all the others. A cell must
agree, unless it is listed here. The quick suite covers every pair, and the slow one has all the
other cells but those of ``compare``, each with one series or with several.
"""

import itertools
import re
import warnings
from functools import cache
from typing import NamedTuple

import pytest
from grids import covering, slow_unless

from skcount import DataWarning, ModelWarning

from .features import FEATURES
from .subjects import Subject
from .tools import TOOLS
from .wrappers import PANEL, PLAIN, WRAPPERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FEATURE = {feature.name: feature for feature in FEATURES}
WRAPPER = {wrapper.name: wrapper for wrapper in WRAPPERS}
#: Wrappers are put inside each other with this feature, whose X each of them must pass on.
NESTED_FEATURE = "censoring"

#: What each wrapper refuses to hold when it is fitted.
CANNOT_HOLD = {
    "Panel": {"Panel", "CoupledINGARCH", "CountEnsemble", "Nowcaster", "CountForecaster"},
    "CountEnsemble": {"Nowcaster", "CountForecaster"},
    "Nowcaster": {"Nowcaster", "CountForecaster"},
    "GridSearchCV": {"Nowcaster", "CountForecaster"},  # A Nowcaster only with X, as here.
    "CountForecaster": {"Nowcaster", "CountForecaster"},
}
#: What each tool refuses, however deep it lies.
CANNOT_TAKE = {
    "backtest": {"CountForecaster"},
    "monitor": {"CountForecaster"},
    "save": {"Pipeline", "GridSearchCV", "CountForecaster", "CountRegressor"},
    "compare": {"CountForecaster"},
    **dict.fromkeys(
        ["effects", "counterfactual", "decompose"],
        frozenset(["CountForecaster", "Nowcaster", "CountRegressor", "CoupledINGARCH"]),
    ),
}
#: scikit-learn would call it with X for y, and no code of ours runs first.
NOT_OURS = ("Pipeline", "CountForecaster")


class Cell(NamedTuple):
    feature: str
    wrappers: tuple[str, ...]  # from the outside in
    layout: str
    tool: str

    def __str__(self):
        return "-".join([self.feature, " of ".join(self.wrappers), self.layout, self.tool])

    def factors(self):
        return self.feature, *self.wrappers, self.layout, self.tool

    def refusal(self):
        """The names that its refusal must have; None if it must agree."""
        layers = [*self.wrappers, type(FEATURE[self.feature].estimator).__name__]
        for outer, inner in itertools.pairwise(layers):
            if inner in CANNOT_HOLD.get(outer, ()):
                return ["search" if outer == "GridSearchCV" else outer, inner]
        if self.tool in ("backtest", "compare") and "Nowcaster" in self.wrappers[1:]:
            return ["backtest", "Nowcaster"]
        refused = [name for name in layers if name in CANNOT_TAKE.get(self.tool, ())]
        if self.tool == "effects" and not refused and not FEATURE[self.feature].has_effects:
            return ["no covariate"]
        name = "backtest" if self.tool == "compare" else self.tool  # It compares backtests.
        return [name, refused[0]] if refused else None


@cache
def subject_of(feature, wrappers, layout):
    return Subject(FEATURE[feature], [WRAPPER[name] for name in wrappers], layout == "several")


def is_censored(subject):
    return getattr(subject.feature.estimator, "censored", None) is not None


def fit_and_use(subject, plain, tool):
    subject.fitted()  # What cannot be fitted is refused there, whichever the tool.
    tool(subject, plain)


def check(cell):
    subject = subject_of(cell.feature, cell.wrappers, cell.layout)
    plain, tool = subject_of(cell.feature, (), cell.layout), TOOLS[cell.tool]
    if names := cell.refusal():
        in_any_order = "".join(f"(?=.*{name})" for name in names)
        with pytest.raises(ValueError, match=in_any_order):
            fit_and_use(subject, plain, tool)
    elif (cell.wrappers[0], cell.tool) == ("CountForecaster", "score") and is_censored(plain):
        with pytest.warns(ModelWarning, match="censored.*CountForecaster.*sktime's metrics"):
            subject.calls.score(subject.fitted(), *subject.rows(0))
    else:
        tool(subject, plain)


def single_cells():
    for feature, wrapper in itertools.product(FEATURES, WRAPPERS):
        layouts = ["several"] if feature.needs_many else ["one", "several"]
        if wrapper is PANEL and not feature.needs_many:
            layouts = ["one"]  # Of several series, a panel is the plain model.
        for layout, tool in itertools.product(layouts, TOOLS):
            yield Cell(feature.name, (wrapper.name,), layout, tool)


def nested_cells():
    names = [wrapper.name for wrapper in WRAPPERS if wrapper is not PLAIN]
    for *wrappers, layout, tool in itertools.product(names, names, ["one", "several"], TOOLS):
        if tuple(wrappers) != NOT_OURS:
            yield Cell(NESTED_FEATURE, tuple(wrappers), layout, tool)


def with_marks(cells):
    """Faults often need three things to meet, so the two cheapest tools also run in full."""
    cells = list(cells)
    pairs = set()
    for is_refused in (False, True):  # A refusal shows nothing of how its other pairs work.
        alike = [cell for cell in cells if bool(cell.refusal()) == is_refused]
        pairs.update(covering(alike, factors=Cell.factors))

    def is_quick(cell):
        is_cheap = cell.tool in ("score", "update") and "Nowcaster" not in cell.wrappers
        return cell in pairs or (is_cheap and len(cell.wrappers) == 1)

    kept, layouts = [], {}
    for cell in cells:
        layouts.setdefault(cell._replace(layout=None), []).append(cell)
    for i, in_each_layout in enumerate(layouts.values()):
        # The slow suite takes the layouts in turn, for what the quick one has in neither.
        turn = in_each_layout[i % len(in_each_layout)]
        slow = [] if turn.tool == "compare" else [turn]  # It would repeat the backtest's cell.
        kept += list(filter(is_quick, in_each_layout)) or slow
    return slow_unless(is_quick, sorted(kept, key=Cell.factors))  # Tools share a subject's fit.


@pytest.mark.parametrize("cell", with_marks(single_cells()), ids=str)
def test_a_feature_in_a_wrapper_under_a_tool(cell):
    check(cell)


@pytest.mark.parametrize("cell", with_marks(nested_cells()), ids=str)
def test_a_wrapper_in_a_wrapper_under_a_tool(cell):
    check(cell)


def test_the_covariates_model_has_a_member_that_would_not_cap_them():
    board = subject_of("covariates", (), "one").fitted().leaderboard_.query("weight > 0.05")
    assert set(board["model"].str.partition("(")[0]) == {"INGARCH", "ComponentINGARCH"}


def series_that_fail(subject):
    """As the first error or warning about them lists them."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        with pytest.raises((DataWarning, ValueError), match="missing or infinite") as caught:
            subject.fit(subject.estimator())
    return set(re.findall(r"'([abc])'", str(caught.value)))


@pytest.mark.parametrize("wrapper", [name for name in WRAPPER if name != "Panel"])
@pytest.mark.parametrize("first", ["a", "c"])
def test_a_blank_covariate_fails_the_series_with_a_count_there_in_any_order(wrapper, first):
    feature = FEATURE["missing rows"]
    y = feature.y.copy()
    y.iloc[41, 1] = 3.0
    y = y.iloc[:, ::-1] if first == "c" else y
    assert series_that_fail(Subject(feature._replace(y=y), [WRAPPER[wrapper]], True)) == {"b"}
