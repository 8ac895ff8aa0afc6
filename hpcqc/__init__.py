"""hpcqc finds the microwave pulse that realises a gate on superconducting qudits."""

import lazy_loader

from hpcqc.runtime.version import __version__ as __version__

# __init__.pyi lists the public names. Importing them all takes a second, which `hpcqc --help` should not wait for.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
