"""Keeps the import paths that earlier releases showed in their docs, configs and notebooks."""

import importlib.abc
import importlib.machinery
import pkgutil
from types import ModuleType

# By earlier module, where each of its names is now.
_MOVED = {
    "espjax.experiment.cohort": {"load_cohort": "espjax.experiment.run:cohort_of"},
    "espjax.models.axes": {
        name: f"espjax.layers:{name}" for name in ("BATCH_AXES", "DEVICE_AXIS", "EXAMPLE_AXIS")
    },
    "espjax.sources.simulated_tusz": {
        "write_simulated_tusz": "espjax.sources.simulated.tusz:write_simulated_tusz"
    },
}


class EarlierPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Python asks this last, for a module that it finds nowhere else."""

    def find_spec(
        self, name: str, *_: object, **__: object
    ) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for name, place in _MOVED[module.__name__].items():
            setattr(module, name, pkgutil.resolve_name(place))
