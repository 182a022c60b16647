"""ESPFormer, the small transformer on raw EEG of Parani, Mohammad and Saeed (2024)."""

import functools
import math

import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array, Float

from espjax.layers.attention import Attention
from espjax.layers.dropout import Dropout
from espjax.layers.encoder import ClassTokenEncoder, EncoderBlock, FeedForward, gelu


class StridedConvolution(nn.Module):
    """A convolution over time that reads two strides for each output, as a matrix product."""

    width: int
    stride: int

    @nn.compact
    def __call__(
        self, tokens: Float[Array, "batch token features"]
    ) -> Float[Array, "batch fewer width"]:
        padding = [(0, 0), (self.stride, -tokens.shape[1] % self.stride), (0, 0)]
        strides = rearrange(jnp.pad(tokens, padding), "b (t s) f -> b t (s f)", s=self.stride)
        pairs = jnp.concatenate([strides[:, :-1], strides[:, 1:]], axis=-1)
        return nn.Dense(self.width, name="taps")(pairs)


class ESPFormer(nn.Module):
    """A post-norm encoder with one token for each sample; an MLP reads its class token.

    Attributes:
        width: Of a token.
        depth: Encoder blocks.
        heads: Of the attention.
        mlp_width: Of the blocks' feed-forward networks.
        head_width: Of the hidden layer that reads the class token.
        dropout: On the attention weights, the residual branches and both hidden layers.
        stem: The strides of convolutions that shorten the sequence first; none as published.
    """

    width: int = 64
    depth: int = 2
    heads: int = 4
    mlp_width: int = 256
    head_width: int = 32
    dropout: float = 0.1
    stem: tuple[int, ...] = ()

    @nn.nowrap
    def sequence_length(self, input_shape: tuple[int, ...]) -> int:
        return input_shape[-1] // math.prod(self.stem)

    @nn.compact
    def __call__(
        self, signals: Float[Array, "batch channel sample"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        tokens = rearrange(signals, "b c t -> b t c")
        for layer, stride in enumerate(self.stem):
            tokens = gelu(StridedConvolution(self.width, stride, name=f"stem_{layer}")(tokens))
        embed = nn.Dense(self.width, kernel_init=nn.initializers.xavier_uniform(), name="embedding")
        block = functools.partial(
            EncoderBlock,
            attention=functools.partial(Attention, self.heads, dropout=self.dropout),
            feed_forward=functools.partial(FeedForward, self.mlp_width, dropout=self.dropout),
            pre_norm=False,
            dropout=self.dropout,
        )
        encoded = ClassTokenEncoder(block, self.depth, name="encoder")(embed(tokens), train=train)
        hidden = nn.relu(nn.Dense(self.head_width, name="hidden")(encoded))
        return nn.Dense(2, name="logits")(Dropout(self.dropout)(hidden, train=train))


Model = ESPFormer
