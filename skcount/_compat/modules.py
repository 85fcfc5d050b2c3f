"""The modules that pickles and programs of earlier releases name, and where their names now are."""

import sys
from importlib import import_module
from types import ModuleType

#: For each old module, the present one that has what it had.
_MOVED = {
    "_model.summary": "_core.inference",
    "data.cleaning": "_data.cleaning",
    "data.record": "_data.placing",
    "engine.law": "_core.mixtures",
    "engine.process": "_core.mixtures",
    "panel.pooled": "_compat.pickles",
}


def register_old_names(package: str) -> None:
    """Make the old modules importable."""
    for old, present in _MOVED.items():
        module = sys.modules[f"{package}.{old}"] = import_module(f"{package}.{present}")
        folder, _, name = f"{package}.{old}".rpartition(".")
        if folder not in sys.modules:
            sys.modules[folder] = ModuleType(folder)
            setattr(sys.modules[package], old.partition(".")[0], sys.modules[folder])
        setattr(sys.modules[folder], name, module)
