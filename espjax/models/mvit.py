"""The multi-channel vision transformer of Hussein, Lee and Ward (2022)."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array, Float

from espjax.layers.attention import Attention
from espjax.layers.cpu_kernels import LayerNorm
from espjax.layers.dropout import Dropout
from espjax.layers.encoder import ClassTokenEncoder, EncoderBlock, FeedForward, gelu


class Branch(nn.Module):
    """A pre-norm vision transformer over one channel's scalogram; see `MViT` for the fields."""

    patch: tuple[int, int]
    width: int
    depth: int
    heads: int
    mlp_width: int
    dropout: float

    @nn.compact
    def __call__(
        self, scalogram: Float[Array, "batch freq time"], train: bool
    ) -> Float[Array, "batch width"]:
        rows, columns = map(min, self.patch, scalogram.shape[1:])
        padding = [(0, 0), (0, -scalogram.shape[1] % rows), (0, -scalogram.shape[2] % columns)]
        patches = rearrange(
            jnp.pad(scalogram, padding), "b (f p) (t q) -> b (f t) (p q)", p=rows, q=columns
        )
        block = functools.partial(
            EncoderBlock,
            attention=functools.partial(Attention, self.heads),
            feed_forward=functools.partial(FeedForward, self.mlp_width),
            pre_norm=True,
            dropout=self.dropout,
        )
        tokens = nn.Dense(self.width, name="embedding")(patches)
        encoded = ClassTokenEncoder(block, self.depth, name="encoder")(tokens, train=train)
        return LayerNorm(name="norm")(encoded)


class MViT(nn.Module):
    """One encoder for each channel; an MLP reads them all.

    Attributes:
        patch: Its size in (frequency, time). Zeros fill up the last patches.
        width: Of a token.
        depth: Encoder blocks in a branch.
        heads: Of the attention.
        mlp_width: Of the blocks' feed-forward networks.
        head_width: Of the hidden layer that reads the branches.
        dropout: On the residual branches and after that hidden layer.
        shared: Whether all channels' encoders have the same weights. In the paper they do not.
        linear_gain: Above 0, a linear path from each time step's spectra is added to the logits.
            It learns faster than the rest by this over the root of its number of inputs.
    """

    patch: tuple[int, int] = (10, 10)
    width: int = 64
    depth: int = 2
    heads: int = 4
    mlp_width: int = 128
    head_width: int = 64
    dropout: float = 0.1
    shared: bool = False
    linear_gain: float = 0.0

    @nn.compact
    def __call__(
        self, scalograms: Float[Array, "batch channel freq time"], *, train: bool
    ) -> Float[Array, "batch *time 2"]:
        """With a linear path, training gets logits for each time step, and scoring their mean."""
        branches = nn.vmap(
            Branch,
            variable_axes={"params": None if self.shared else 0, "intermediates": 1},
            split_rngs={"params": not self.shared, "dropout": True},
            in_axes=(1, None),
            out_axes=1,
        )(
            self.patch,
            self.width,
            self.depth,
            self.heads,
            self.mlp_width,
            self.dropout,
            name="branches",
        )
        merged = rearrange(branches(scalograms, train), "b c w -> b (c w)")
        hidden = gelu(nn.Dense(self.head_width, name="hidden")(merged))
        hidden = Dropout(self.dropout)(hidden, train=train)
        if not self.linear_gain:
            return nn.Dense(2, name="logits")(hidden)

        # Both paths start silent, so the encoders learn only what the faster path leaves over.
        silent = functools.partial(nn.Dense, 2, kernel_init=nn.initializers.zeros)
        spectra = rearrange(scalograms, "b c f t -> b t (c f)")
        linear = silent(name="linear")(spectra) * (self.linear_gain * spectra.shape[-1] ** -0.5)
        logits = silent(name="logits")(hidden)[:, None] + linear
        return logits if train else logits.mean(axis=1)


Model = MViT
