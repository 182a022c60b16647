"""A front end on the windows of a layout, as a model or an estimator reads them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

from espjax.core.layout import Layout
from espjax.features.front_end import FrontEnd, Given
from espjax.features.raw import Raw
from espjax.runtime.probe import probe


class Reading(NamedTuple):
    """Names a dataset.

    Attributes:
        batch: How many windows pass through it at once.
        raw: Whether its dataset holds microvolts, so that it runs at each use.
    """

    layout: Layout
    front_end: FrontEnd
    batch: int
    raw: bool = False

    @property
    def stored(self) -> FrontEnd:
        """A front end that runs on the host cannot run in the step, so its output is stored."""
        own = self.front_end
        is_raw = self.raw and not (own.on_host or isinstance(own, Given))
        return Raw(own.rate, own.samples) if is_raw else own


def probe_of(
    readings: Sequence[Reading], batch: int | None = None
) -> Float32[np.ndarray, " value"]:
    """Returns the front ends' output for fixed noise, from programs that are used anyway."""
    return np.concatenate(
        [probe(own.front_end, own.layout, batch or own.batch) for own in readings]
    )
