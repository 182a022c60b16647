"""SPERTL, the one-dimensional residual network that ESPFormer is compared with."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.layers import BATCH_AXES
from espjax.layers.dropout import Dropout


class ResNet(nn.Module):
    """A stem, pre-activation residual units and one dense layer, on the raw signal.

    Attributes:
        stem: Filters of the first convolution.
        widths: Filters of each residual unit.
        strides: By how much each unit shortens the signal.
        kernel: Samples that a convolution spans.
        dropout: After each activation of a unit.
        momentum: Of the running batch statistics.
    """

    stem: int = 64
    widths: tuple[int, ...] = (128, 192, 256, 320)
    strides: tuple[int, ...] = (1, 4, 4, 4)
    kernel: int = 16
    dropout: float = 0.2
    momentum: float = 0.99

    @nn.compact
    def __call__(
        self, signal: Float[Array, "batch channel sample"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        if len(self.widths) != len(self.strides):
            raise InputError(
                f"config.model has {len(self.widths)} widths and {len(self.strides)} strides. "
                "Give one of each for every residual unit."
            )
        conv = functools.partial(nn.Conv, use_bias=False, kernel_init=nn.initializers.he_normal())

        def activate(values: Array, name: str) -> Array:
            norm = nn.BatchNorm(
                not train,
                momentum=self.momentum,
                epsilon=1e-3,
                axis_name=BATCH_AXES,  # type: ignore[arg-type]
                name=name,
            )
            return nn.relu(norm(values))

        drop = Dropout(self.dropout)
        main = conv(self.stem, self.kernel, name="stem")(rearrange(signal, "b c t -> b t c"))
        main = skip = activate(main, "stem_norm")
        for unit, (width, stride) in enumerate(zip(self.widths, self.strides, strict=True)):
            main = conv(width, self.kernel, name=f"first_{unit}")(main)
            main = drop(activate(main, f"first_norm_{unit}"), train=train)
            main = conv(width, self.kernel, stride, name=f"second_{unit}")(main)
            skip = nn.max_pool(skip, (stride,), (stride,), "SAME")
            # The next skip carries the sum from before its normalisation.
            skip = main + conv(width, 1, name=f"skip_{unit}")(skip)
            main = drop(activate(skip, f"second_norm_{unit}"), train=train)
        log_odds = nn.Dense(1, name="log_odds")(rearrange(main, "b t c -> b (t c)"))
        # A softmax over (0, z) is the published model's sigmoid of z.
        return jnp.concatenate([jnp.zeros_like(log_odds), log_odds], axis=-1)


Model = ResNet
