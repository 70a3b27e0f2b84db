"""A fast JAX simulator for streaming instrumental-variable regression.

The names in `__init__.pyi` load on first use, so that `jaxiv --help` is quick.
"""

import lazy_loader

import jaxiv._moved as _moved  # noqa: F401
from jaxiv._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
