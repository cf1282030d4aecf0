"""Data terms, or losses: what it costs for the projections Ax to differ from the data y."""

from distct.methods.data_terms.base import DataTerm, DualStep, ProximalDataTerm
from distct.methods.data_terms.least_squares import LeastSquares
