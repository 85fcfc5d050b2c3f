"""Feature x wrapper x tool: each cell agrees with the plain model, or is refused by name.

Add a feature, a wrapper or a tool to its list, and it is tested with all the others. A cell must
agree, unless it is listed here. The quick suite has cells that cover every pair, and the slow one
has the rest.
"""

import itertools
from functools import cache
from typing import NamedTuple

import pytest
from pairs import marked_slow_beyond_pairs

from skcount import ModelWarning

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
    "Panel": {"Panel", "CountEnsemble", "Nowcaster", "CountForecaster"},
    "CountEnsemble": {"Nowcaster", "CountForecaster"},
    "Nowcaster": {"Nowcaster", "CountForecaster"},
    "GridSearchCV": {"Nowcaster", "CountForecaster"},  # A Nowcaster only with X, as here.
    "CountForecaster": {"Nowcaster", "CountForecaster"},
}
#: What each tool refuses, however deep it lies.
CANNOT_TAKE = {
    "backtest": {"CountForecaster"},
    "monitor": {"CountForecaster"},
    "save": {"Pipeline", "GridSearchCV", "CountForecaster"},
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

    def refusal(self):
        """The names that its refusal must have; None if it must agree."""
        layers = [*self.wrappers, *["Panel"] * FEATURE[self.feature].needs_many]
        for outer, inner in itertools.pairwise(layers):
            if inner in CANNOT_HOLD.get(outer, ()):
                return ["search" if outer == "GridSearchCV" else outer, inner]
        if self.tool == "backtest" and "Nowcaster" in self.wrappers[1:]:
            return ["backtest", "Nowcaster"]
        refused = [name for name in self.wrappers if name in CANNOT_TAKE.get(self.tool, ())]
        return [self.tool, refused[0]] if refused else None


@cache
def subject_of(feature, wrappers, layout):
    return Subject(FEATURE[feature], [WRAPPER[name] for name in wrappers], layout == "several")


def check(cell):
    subject = subject_of(cell.feature, cell.wrappers, cell.layout)
    plain, tool = subject_of(cell.feature, (), cell.layout), TOOLS[cell.tool]
    if names := cell.refusal():
        in_any_order = "".join(f"(?=.*{name})" for name in names)
        with pytest.raises(ValueError, match=in_any_order):
            subject.fitted(), tool(subject, plain)
    elif (cell.feature, cell.wrappers[0], cell.tool) == ("censoring", "CountForecaster", "score"):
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


@pytest.mark.parametrize("cell", marked_slow_beyond_pairs(single_cells()), ids=str)
def test_a_feature_in_a_wrapper_under_a_tool(cell):
    check(cell)


@pytest.mark.parametrize(
    "cell",
    marked_slow_beyond_pairs(nested_cells(), lambda cell: (*cell.wrappers, cell.layout, cell.tool)),
    ids=str,
)
def test_a_wrapper_in_a_wrapper_under_a_tool(cell):
    check(cell)
