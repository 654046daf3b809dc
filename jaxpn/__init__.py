"""Did the exposure cause this outcome? Bounds and intervals for the probability of necessity."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._version import __version__

if TYPE_CHECKING:
    from jaxpn import core, datasets, influence, learners
    from jaxpn._answers.comparison import compare
    from jaxpn._answers.estimate import estimate, from_counts
    from jaxpn._answers.ratio import from_ratio
    from jaxpn._answers.result import Result
    from jaxpn._combined import from_combined_counts
    from jaxpn._estimands.question import Question
    from jaxpn._files.reading import read
    from jaxpn._simulation import Design, Simulation, simulate

__all__ = [
    "AnalysisWarning",
    "Design",
    "InputError",
    "Question",
    "Result",
    "Simulation",
    "__version__",
    "compare",
    "core",
    "datasets",
    "estimate",
    "from_combined_counts",
    "from_counts",
    "from_ratio",
    "influence",
    "learners",
    "read",
    "simulate",
]

# Names load on first use, so that `jaxpn --help` does not pay for importing JAX.
_HOMES = {
    "Design": "_simulation",
    "Question": "_estimands.question",
    "Result": "_answers.result",
    "Simulation": "_simulation",
    "compare": "_answers.comparison",
    "estimate": "_answers.estimate",
    "from_combined_counts": "_combined",
    "from_counts": "_answers.estimate",
    "from_ratio": "_answers.ratio",
    "read": "_files.reading",
    "simulate": "_simulation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxpn.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxpn.{name}")
    raise AttributeError(f"module 'jaxpn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
