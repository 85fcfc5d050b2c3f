"""Models for time series of counts."""

from . import (
    diagnostics,
    inspection,
    interventions,
    metrics,
    model_selection,
    monitoring,
    preprocessing,
    zeros,
)
from ._compat.modules import register_old_names
from ._data.cleaning import as_counts
from ._data.placing import no_covariates
from .auto import AutoINGARCH
from .components import ComponentINGARCH
from .counterfactuals import Counterfactual
from .coupled import CoupledINGARCH
from .distribution import CountDistribution, CountForecast
from .ensemble import CountEnsemble
from .exceptions import DataWarning, IdentificationWarning, ModelWarning
from .hypothesis import likelihood_ratio_test
from .inar import INAR
from .ingarch import INGARCH, PeriodicINGARCH
from .nowcasting import Nowcaster
from .panel import Panel
from .regressor import CountRegressor
from .saving import load, save
from .warmup import warm_up

register_old_names(__name__)

__version__ = "0.4.0"

__all__ = [
    "INAR",
    "INGARCH",
    "AutoINGARCH",
    "ComponentINGARCH",
    "CountDistribution",
    "CountEnsemble",
    "CountForecast",
    "CountRegressor",
    "Counterfactual",
    "CoupledINGARCH",
    "DataWarning",
    "IdentificationWarning",
    "ModelWarning",
    "Nowcaster",
    "Panel",
    "PeriodicINGARCH",
    "as_counts",
    "diagnostics",
    "inspection",
    "interventions",
    "likelihood_ratio_test",
    "load",
    "metrics",
    "model_selection",
    "monitoring",
    "no_covariates",
    "preprocessing",
    "save",
    "warm_up",
    "zeros",
]
