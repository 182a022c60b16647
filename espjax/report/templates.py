"""Fills the templates of this folder. Whatever goes into them stays text."""

import functools
import importlib.resources
from pathlib import Path
from typing import Any

import jinja2

from espjax.errors import printable
from espjax.files import atomic
from espjax.protocol.readings import by_use


def write_page(path: Path, template: str, **values: Any) -> None:
    # A file name that is not valid Unicode must not cost the run its report.
    atomic.write_text(path, printable(_environment().get_template(template).render(**values)))


@functools.cache
def _environment() -> jinja2.Environment:
    folder = importlib.resources.files(__package__)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["by_use"] = by_use
    return environment
