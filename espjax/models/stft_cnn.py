"""The convolutional network on spectrograms of Truong et al. (2018)."""

import functools

import flax.linen as nn
from einops import rearrange
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.layers import BATCH_AXES
from espjax.layers.dropout import Dropout

# Filters, kernel size and stride of each block's convolution; a 2 x 2 pooling follows each.
BLOCKS = ((16, 5, 2), (32, 3, 1), (64, 3, 1))

# The shortest axis of which the unpadded blocks leave anything: 43, 20, 10, 8, 4, 2, 1.
SHORTEST_UNPADDED = 43


class StftCnn(nn.Module):
    """Three blocks of normalisation, convolution and pooling, then two dense layers.

    Attributes:
        hidden: Units of the first dense layer.
        dropout: Before each dense layer.
        momentum: Of the running batch statistics.
        pad_short_axes: Whether to pad an axis that is too short for the published network.
    """

    hidden: int = 128
    dropout: float = 0.5
    momentum: float = 0.99
    pad_short_axes: bool = False

    @nn.compact
    def __call__(
        self, spectrograms: Float[Array, "batch channel freq time"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        image = rearrange(spectrograms, "b c f t -> b t f c")
        padded = [size < SHORTEST_UNPADDED for size in image.shape[1:3]]
        if any(padded) and not self.pad_short_axes:
            raise InputError(
                f"The spectrograms have {image.shape[1]} frames of {image.shape[2]} frequencies, "
                f"and the published CNN needs {SHORTEST_UNPADDED} of each. "
                "Use longer windows, or --config.model.pad_short_axes=True."
            )
        norm = functools.partial(
            nn.BatchNorm,
            not train,
            momentum=self.momentum,
            epsilon=1e-3,
            axis_name=BATCH_AXES,  # type: ignore[arg-type]
        )
        for block, (filters, kernel, stride) in enumerate(BLOCKS):
            edges = [(kernel // 2, kernel // 2) if pad else (0, 0) for pad in padded]
            conv = nn.Conv(filters, (kernel, kernel), stride, edges, name=f"conv_{block}")
            image = nn.relu(conv(norm(name=f"norm_{block}")(image)))
            edges = [
                (0, size % 2 * pad) for size, pad in zip(image.shape[1:3], padded, strict=True)
            ]
            image = nn.max_pool(image, (2, 2), (2, 2), edges)
        drop = Dropout(self.dropout)
        features = drop(rearrange(image, "b t f c -> b (t f c)"), train=train)
        hidden = nn.sigmoid(nn.Dense(self.hidden, name="hidden")(features))
        return nn.Dense(2, name="logits")(drop(hidden, train=train))


Model = StftCnn
