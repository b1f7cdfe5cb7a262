"""Semiclassical quantum dynamics by Frozen Gaussian Sampling.

`__init__.pyi` lists the whole public interface. Its names load on first use, which keeps `--help` quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
