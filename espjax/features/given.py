"""What stands in for a front end where the data is features already."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from espjax.features.front_end import FrontEnd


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
