"""A semi-dilated convolutional network, after Hussein, Lee, Ward and McKeown (2021).

Theirs is the idea: kernels that are dilated along time and not along frequency. We had neither
their code nor their full text, so the arrangement of the layers and every size are ours.
"""

import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array, Float

from espjax.layers.dropout import Dropout


class SemiDilatedBlock(nn.Module):
    """Convolutions of several sizes side by side, a ReLU, and 2 x 2 max pooling."""

    filters: int
    kernels: tuple[int, ...]
    dilation: int

    @nn.compact
    def __call__(
        self, image: Float[Array, "batch freq time plane"]
    ) -> Float[Array, "batch half_freq half_time map"]:
        maps = [
            nn.Conv(
                self.filters, (size, size), kernel_dilation=(1, self.dilation), name=f"conv_{index}"
            )(image)
            for index, size in enumerate(self.kernels)
        ]
        return nn.max_pool(nn.relu(jnp.concatenate(maps, axis=-1)), (2, 2), (2, 2), "SAME")


class Sdcn(nn.Module):
    """Parallel paths of blocks read the channels as an image's planes; an MLP reads the paths.

    Attributes:
        dilations: Along time, for each path.
        filters: Of each kernel size, for each block of a path.
        kernels: The sizes that a block has side by side.
        hidden: Units of each dense layer before the logits.
        dropout: After each of those layers.
    """

    dilations: tuple[int, ...] = (1, 2, 4)
    filters: tuple[int, ...] = (4, 8, 16)
    kernels: tuple[int, ...] = (3, 5)
    hidden: tuple[int, ...] = (128, 64)
    dropout: float = 0.5

    @nn.compact
    def __call__(
        self, scalograms: Float[Array, "batch channel freq time"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        paths = []
        for path, dilation in enumerate(self.dilations):
            image = rearrange(scalograms, "b c f t -> b f t c")
            for block, filters in enumerate(self.filters):
                name = f"path_{path}_block_{block}"
                image = SemiDilatedBlock(filters, self.kernels, dilation, name=name)(image)
            # A window starts at an arbitrary time, but a frequency keeps its meaning.
            paths.append(rearrange(image.mean(axis=2), "b f m -> b (f m)"))
        hidden = jnp.concatenate(paths, axis=-1)
        for layer, units in enumerate(self.hidden):
            hidden = nn.relu(nn.Dense(units, name=f"hidden_{layer}")(hidden))
            hidden = Dropout(self.dropout)(hidden, train=train)
        return nn.Dense(2, name="logits")(hidden)


Model = Sdcn
