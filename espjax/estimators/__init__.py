"""The ways to turn a fold's windows into a model. Nothing outside this package tells them apart.

Each is one file that ends in `ESTIMATOR = Class`, and `config.estimator.name` is the file's name.
"""

import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from espjax.config.settings import Settings
from espjax.core.layout import Layout
from espjax.core.user_code import own_file
from espjax.errors import InputError, within
from espjax.estimators.estimator import Estimator
from espjax.estimators.model import Model
from espjax.models import make_module
from espjax.models.band_power import LogisticRegression
from espjax.models.forecast import Forecast
from espjax.network import front_end_of
from espjax.run_folder.model_card import Recipe
from espjax.runtime import cores


def make_estimator(settings: Settings, layout: Layout) -> Estimator:
    name = _name_for(settings)
    if name == "linear" and not settings.estimator.get("name"):
        has_numbers = np.issubdtype(
            front_end_of(layout, settings.front_end).stored_dtype, np.floating
        )
        name = name if has_numbers else "network"  # Tokens allow no convex fit.
    return _class_named(name)(settings, layout)


def load_model(recipe: Recipe, folder: Path, homes: Sequence[Path] = ()) -> Model:
    """Opens a stored model.

    Args:
        homes: Where copies of the user's code may lie. Without one, the code's own place serves.
    """
    recipe = recipe.with_copies_in(homes)
    name = (recipe.estimator or {}).get("name") or _name_of_module(recipe.model, convex=False)
    return _class_named("scikit_learn" if own_file({"name": name}) else name).load(recipe, folder)


def check_names(settings: Settings) -> None:
    """Refuses a wrong estimator, member or candidate before any data is read."""
    for part in (*settings.candidates[1:], *settings.members):
        with within(part.name):
            check_names(part.settings)
    name = _own_name(settings)
    _class_named(name).check_settings(settings)
    if settings.train.init_from and name not in ("fine_tuning", "forecaster", "ensemble"):
        raise InputError(
            f"train.init_from starts a network from another run's weights, and the estimator "
            f"{settings.estimator['name']} has none. Leave it out."
        )


def prepare_cores(settings: Settings, *, alone: bool = False) -> None:
    """Shares a CPU's cores out as this method needs them, unless JAX has started.

    Args:
        alone: Whether the process will run nothing else.
    """
    parts = list(settings.with_parts())
    if alone and all(_own_name(own) == "linear" for own in parts):
        cores.use_beside_reading()
    # A limit on the windows at once marks a model too large to copy to every core.
    elif all(own.train.micro_batch is None for own in parts):
        cores.use_all()


def names() -> list[str]:
    """Returns every estimator's name."""
    return [module.name for module in pkgutil.iter_modules(__path__) if _found(module.name)]


def _name_for(settings: Settings) -> str:
    if settings.candidates:
        return "search"
    return "best_channels" if settings.data.best_channels else _own_name(settings)


def _own_name(settings: Settings) -> str:
    """Returns the estimator that a search or a choice of channels would wrap."""
    name, train = settings.estimator.get("name"), settings.train
    if own_file(settings.estimator):
        return "scikit_learn"
    if name is None:
        if "name" not in settings.model:
            raise InputError("config.model.name is not set. See configs/mvit.py for an example.")
        name = _name_of_module(
            settings.model, convex=train.solver == "convex" and not train.init_from
        )
    elif not ((found := _found(name)) and found.is_named):
        known = [name for name in names() if _class_named(name).is_named]
        raise InputError(
            f"config.estimator.name: there is no estimator {name!r}. Use {', '.join(known)}, or "
            "FILE.py:NAME for a function that returns a scikit-learn classifier."
        )
    return "fine_tuning" if name == "network" and train.init_from else name


def _name_of_module(model: Mapping[str, Any], *, convex: bool) -> str:
    """Configs that name no estimator choose one by their model and `train.solver`."""
    module = make_module(model)
    if isinstance(module, Forecast):
        return "forecaster"
    return "linear" if convex and type(module) is LogisticRegression else "network"


def _found(name: str) -> type[Estimator] | None:
    """Imports only the file of this name, so that one estimator waits for no other's libraries."""
    if name not in [module.name for module in pkgutil.iter_modules(__path__)]:
        return None
    return getattr(importlib.import_module(f"{__name__}.{name}"), "ESTIMATOR", None)


def _class_named(name: str) -> type[Estimator]:
    if not (found := _found(name)):
        raise InputError(f"This espjax has no estimator {name!r}. Upgrade espjax.")
    return found
