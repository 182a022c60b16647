"""The three-tower gated transformer of Yan et al. (2022); with two towers, the GTN."""

import functools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.layers.attention import Attention
from espjax.layers.encoder import EncoderBlock, FeedForward

# Each tower takes one axis of the spectrograms for its tokens.
TOKENS = {
    "step": "b c f t -> b t (c f)",
    "channel": "b c f t -> b c (f t)",
    "frequency": "b c f t -> b f (c t)",
}


def sinusoids(count: int, width: int) -> Float[np.ndarray, "count width"]:
    """Returns the fixed positions of Vaswani et al.: sines in even columns, cosines in odd."""
    columns = np.arange(width)
    angles = np.arange(count)[:, None] / 10000 ** (columns // 2 * 2 / width)
    return np.where(columns % 2, np.cos(angles), np.sin(angles))


class ThreeTower(nn.Module):
    """Post-norm encoders over time, channels and frequency, weighed by a learned gate.

    When "intermediates" are collected it sows "gates", (batch, tower), which sum to 1.

    Attributes:
        towers: Any of "step", "channel" and "frequency".
        width: Of a token.
        depth: Encoder blocks in a tower.
        heads: Of the attention.
        head_size: Of each head.
        mlp_width: Of the blocks' feed-forward networks.
        dropout: On the residual branches.
        positions: The towers whose tokens get sinusoidal positions.
        causal_training: Whether a step reads only earlier steps, in training alone.
    """

    towers: tuple[str, ...] = ("step", "channel", "frequency")
    width: int = 512
    depth: int = 8
    heads: int = 8
    head_size: int = 8
    mlp_width: int = 1024
    dropout: float = 0.2
    positions: tuple[str, ...] = ("step",)
    causal_training: bool = True

    @nn.compact
    def __call__(
        self, spectrograms: Float[Array, "batch channel freq time"], *, train: bool
    ) -> Float[Array, "batch 2"]:
        self._check_names()
        outputs = [self._encode(tower, spectrograms, train) for tower in self.towers]
        gates = nn.softmax(nn.Dense(len(outputs), name="gate")(jnp.concatenate(outputs, axis=1)))
        self.sow("intermediates", "gates", gates)
        gated = [output * gates[:, place, None] for place, output in enumerate(outputs)]
        return nn.Dense(2, name="logits")(jnp.concatenate(gated, axis=1))

    @nn.nowrap
    def _encode(self, tower: str, spectrograms: Array, train: bool) -> Float[Array, "batch flat"]:
        embed = nn.Dense(self.width, name=f"{tower}_embedding")
        tokens = embed(rearrange(spectrograms, TOKENS[tower]))
        count = tokens.shape[1]
        if tower in self.positions:
            tokens += sinusoids(count, self.width).astype(tokens.dtype)
        causal = tower == "step" and train and self.causal_training
        mask = jnp.tri(count, dtype=bool)[None, None] if causal else None
        for layer in range(self.depth):
            tokens = EncoderBlock(
                attention=functools.partial(Attention, self.heads, self.head_size),
                feed_forward=functools.partial(FeedForward, self.mlp_width, nn.relu),
                pre_norm=False,
                dropout=self.dropout,
                name=f"{tower}_block_{layer}",
            )(tokens, train=train, mask=mask)
        return rearrange(tokens, "b t w -> b (t w)")

    @nn.nowrap
    def _check_names(self) -> None:
        repeated = len(set(self.towers)) < len(self.towers)
        if repeated or not self.towers or not {*self.towers, *self.positions} <= TOKENS.keys():
            raise InputError(
                f"config.model: towers is {self.towers} and positions is {self.positions}. "
                f"Name each tower once, from: {', '.join(TOKENS)}."
            )


Model = ThreeTower
