"""What every front end provides."""

import abc
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped


@dataclasses.dataclass(frozen=True)
class FrontEnd(abc.ABC):
    """Turns windows of microvolts into a model's input, each window on its own.

    The same object runs in the dataset builder, in the train step and in the
    predictor. Its further fields are the keys of `config.front_end`.

    Attributes:
        rate: Of the windows, in Hz.
        samples: In one window.
        stored_dtype: What datasets store. Every other path rounds to it too.
        has_time_axis: Whether the output's last axis is time.
        on_host: True if it runs in NumPy and cannot be traced, as a tokenizer does.
    """

    rate: float
    samples: int

    stored_dtype: ClassVar[type[np.generic]] = np.float32
    has_time_axis: ClassVar[bool] = True
    on_host: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Shaped[Array, "batch channel *feature"]: ...

    def as_stored(
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Shaped[Array, "batch channel *feature"]:
        """Returns the output, rounded as a dataset holds it."""
        return self(microvolts).astype(self.stored_dtype)

    @abc.abstractmethod
    def feature_shape(self) -> tuple[int, ...]:
        """Returns the shape of one channel's output."""

    def frequencies(self) -> Float[np.ndarray, " frequency"] | None:
        """Returns the Hz of each row, if the first feature axis is frequency."""
        return None

    def band_read(self) -> tuple[float, float]:
        """Returns the lowest and the highest Hz that the output depends on."""
        return 0.0, self.rate / 2

    def save(self, folder: Path) -> None:  # noqa: B027
        """Copies whatever it needs from outside into a run's `folder`. Most need nothing."""


@dataclasses.dataclass(frozen=True)
class Given(FrontEnd):
    """Passes rows of features through.

    Attributes:
        shape: Of one channel: (feature,) or (band, frame). Frames follow each other in time.
    """

    shape: tuple[int, ...]

    @property
    def has_time_axis(self) -> bool:  # type: ignore[override]
        return len(self.shape) == 2

    def __call__(
        self, features: Float[Array, "batch channel *feature"]
    ) -> Float[Array, "batch channel *feature"]:
        return jnp.asarray(features, jnp.float32)

    def feature_shape(self) -> tuple[int, ...]:
        return self.shape


def band_read_by(front_ends: Iterable[FrontEnd]) -> tuple[float, float]:
    lowest, highest = zip(*(front_end.band_read() for front_end in front_ends), strict=True)
    return min(lowest), max(highest)
