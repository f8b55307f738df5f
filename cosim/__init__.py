"""Site, size and dispatch batteries on distribution feeders with OpenDSS.

The names in `__init__.pyi` are the public API, and everything else is private. Each is imported
when it is first used, so that the command line starts at once.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
