"""Fast, batched model fitting for ecology and palaeontology, on JAX.

The public names are listed in `__init__.pyi`, where editors and type checkers read them too. Each loads on first
use, so importing the package imports neither JAX nor pandas.
"""

import lazy_loader

from jaxeco.importing import importing as _importing
from jaxeco.version import __version__ as __version__

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _importing()(_load)
