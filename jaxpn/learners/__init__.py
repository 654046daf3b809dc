"""Models of the outcome's risk in each arm. Pass one as `learner=`."""

from jaxpn.learners._base import Learner, Rows
from jaxpn.learners._choice import Stack
from jaxpn.learners._linear import Constant, Logistic, Splines
from jaxpn.learners._network import MLP, Network
from jaxpn.learners._steps import Steps

__all__ = ["MLP", "Constant", "Learner", "Logistic", "Network", "Rows", "Splines", "Stack", "Steps"]
