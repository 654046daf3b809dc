"""Simulation studies: designs with known bounds, and the pure layer vmapped over replications."""

from jaxpn._simulation.designs import Design
from jaxpn._simulation.run import simulate
from jaxpn._simulation.summary import Simulation

__all__ = ["Design", "Simulation", "simulate"]
