"""Predator-prey dynamics, intraguild predation and loop analysis, after Novak's dissertation (2008).

>>> import jaxeco as je
>>> je.dynamics.loop_analysis([[-1, -1], [1, 0]]).stable
True
"""

from jaxeco.dynamics.impacts import coexistence
from jaxeco.dynamics.intraguild import IntraguildPredation
from jaxeco.dynamics.loops import loop_analysis
from jaxeco.dynamics.predator_prey import PredatorPrey
from jaxeco.dynamics.uncertainty import stability_probability
from jaxeco.dynamics.webs import WebFamily

__all__ = [
    "IntraguildPredation",
    "PredatorPrey",
    "WebFamily",
    "coexistence",
    "loop_analysis",
    "stability_probability",
]


def __dir__() -> list[str]:
    return __all__
