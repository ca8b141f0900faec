"""Plain NumPy versions, written from the formulas, with which the tests compare geejax."""

from dense.model import Cluster, Model, clusters, derivative, pair_correlation, parameters

__all__ = ["Cluster", "Model", "clusters", "derivative", "pair_correlation", "parameters"]
