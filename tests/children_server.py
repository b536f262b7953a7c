"""What the server of `tests/children.py` imports."""

import gc
from importlib import import_module

gc.disable()  # the imports make no garbage, but a great many objects
for name in ("torchmix.cli.main", "torchmix.studies.training", "torchmix.plots", "distributed", "pytest"):
    import_module(name)
gc.freeze()
gc.enable()
