"""Derive, check and use influence functions by automatic differentiation.

A law is a table of probabilities, and a functional is a `jax.numpy` function from that table to a number.
"""

from jaxpn.influence._check import check
from jaxpn.influence._derive import derive, efficiency_bound
from jaxpn.influence._joint import joint_law
from jaxpn.influence._one_step import OneStep, one_step
from jaxpn.influence._report import Report
from jaxpn.influence._tables import parts, quadrature, table, tabulate

__all__ = [
    "OneStep",
    "Report",
    "check",
    "derive",
    "efficiency_bound",
    "joint_law",
    "one_step",
    "parts",
    "quadrature",
    "table",
    "tabulate",
]
