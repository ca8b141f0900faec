"""Plain NumPy versions, written from the formulas, with which the tests compare geejax."""

from dense.model import LINKS, VARIANCES, Model, clusters, derivative, parameters

__all__ = ["LINKS", "VARIANCES", "Model", "clusters", "derivative", "parameters"]
