from geejax.errors import GeeError, GeeWarning
from geejax.fitting import gee, fit_batch
from geejax.data.correlations import pairs
