from .data.record import no_covariates
from .inar import INAR
from .ingarch import INGARCH, PeriodicINGARCH
