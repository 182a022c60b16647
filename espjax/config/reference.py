"""The reference of settings for the manual, from the table that checks them."""

from collections.abc import Iterable

from espjax.config.rules import Setting
from espjax.config.settings import shared_settings
from espjax.config.table import BY_NAME

MARK = "<!-- The rest of this page is written by `python docs/generate.py`. -->"

_SECTIONS = {
    "": "The run",
    "data": "Data",
    "simulated": "The simulated cohort",
    "protocol": "Protocol\n\n[Protocols](protocols.md) explains these. A dataset with its own "
    "timing, as the simulated cohort has, replaces the first four defaults.",
    "train": "Training",
    "alarms": "Alarms\n\n[Metrics](metrics.md) defines the rules.",
    "front_end": "Front ends\n\n`front_end.name` chooses one, and the config gives its values.",
    "model": "Models\n\n`model.name` chooses one, and the config gives its values. "
    "[Models](models.md) and [baselines](baselines.md) describe them.",
    "estimator": "Estimators\n\n`estimator.name` chooses "
    "[how a model is fitted](../how-to/methods.md). Without it, the model and "
    "`train.solver` decide.",
}


def with_reference(page: str) -> str:
    """Returns `page` with all that follows its mark written anew."""
    parts = [page.partition(MARK)[0] + MARK]
    for section, heading in _SECTIONS.items():
        parts += [f"## {heading}", _by_name(section) if section in BY_NAME else _shared(section)]
    return "\n\n".join(parts) + "\n"


def _shared(section: str) -> str:
    rows = [
        (f"`{key}`", _default(setting), str(setting.rule), setting.meaning)
        for key, (setting, _) in shared_settings().items()
        if key.rpartition(".")[0] == section
    ]
    return _table(("Key", "Default", "Takes", "Meaning"), rows)


def _by_name(section: str) -> str:
    rows = [
        (name, f"`{section}.{field}`", _takes(setting), setting.meaning)
        for name, fields in BY_NAME[section].items()
        for field, setting in fields.items()
    ]
    return _table(("Name", "Key", "Takes", "Meaning"), rows)


def _default(setting: Setting) -> str:
    if (value := setting.default) is None:
        return setting.unset or ""
    return f"`{str(value).lower().replace(' ', '')}`"


def _takes(setting: Setting) -> str:
    return str(setting.rule) + (f"; unset, it is {setting.unset}" if setting.unset else "")


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
