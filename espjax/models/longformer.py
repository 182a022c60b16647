"""Longformer (Beltagy et al. 2020) as a classifier of EEG that is written out as text."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from espjax.errors import InputError
from espjax.features.text import PADDING_ID
from espjax.layers.dropout import Dropout
from espjax.layers.encoder import EncoderBlock, FeedForward
from espjax.layers.sliding_attention import SlidingAttention
from espjax.models.pretrained import HEAD, check_architecture, load_pretrained

RENAMES = (
    (r"^(longformer|roberta)\.", ""),
    (r"^embeddings\.(word|position|token_type)_embeddings", r"encoder.\1s"),
    (r"^embeddings\.LayerNorm", "encoder.norm"),
    (r"^encoder\.layer\.", "encoder.block_"),
    (r"attention\.self", "attention"),
    (r"attention\.output\.dense", "attention.out"),
    (r"attention\.output\.LayerNorm", "attention_norm"),
    (r"intermediate\.dense", "feed_forward.hidden"),
    (r"output\.dense", "feed_forward.out"),
    (r"output\.LayerNorm", "feed_forward_norm"),
    (r"^classifier\.dense", f"{HEAD}.hidden"),
    (r"^classifier\.out_proj", f"{HEAD}.out"),
)


class TextEncoder(nn.Module):
    """Returns the encoding of one text's first token, as a step of a scan over texts."""

    vocabulary: int
    positions: int
    width: int
    depth: int
    heads: int
    mlp_width: int
    window: int
    dropout: float
    epsilon: float
    train: bool

    @nn.compact
    def __call__(self, _: None, ids: Int[Array, " token"]) -> tuple[None, Float[Array, " width"]]:
        embed = functools.partial(
            nn.Embed, features=self.width, embedding_init=nn.initializers.normal(0.02)
        )
        ids = ids[None].astype(jnp.int32)
        present = ids != PADDING_ID
        # As in RoBERTa, positions count on from the padding token's id.
        positions = jnp.cumsum(present, axis=1) * present + PADDING_ID
        tokens = (
            embed(self.vocabulary, name="words")(ids)
            + embed(self.positions, name="positions")(positions)
            + embed(1, name="token_types")(jnp.zeros_like(ids))
        )
        tokens = nn.LayerNorm(self.epsilon, name="norm")(tokens)
        tokens = Dropout(self.dropout)(tokens, train=self.train)
        for layer in range(self.depth):
            block = EncoderBlock(
                functools.partial(SlidingAttention, self.heads, self.window, self.dropout),
                functools.partial(FeedForward, self.mlp_width),
                pre_norm=False,
                dropout=self.dropout,
                epsilon=self.epsilon,
                name=f"block_{layer}",
            )
            # Nothing reads the last block's other tokens.
            rows = 1 if layer == self.depth - 1 else None
            tokens = block(tokens, train=self.train, mask=present, rows=rows)
        return None, tokens[0, 0]


class Head(nn.Module):
    dropout: float

    @nn.compact
    def __call__(
        self, encoded: Float[Array, "text width"], *, train: bool
    ) -> Float[Array, "text 2"]:
        dense = functools.partial(nn.Dense, kernel_init=nn.initializers.normal(0.02))
        drop = Dropout(self.dropout)
        hidden = jnp.tanh(dense(encoded.shape[-1], name="hidden")(drop(encoded, train=train)))
        return dense(2, name="out")(drop(hidden, train=train))


class Longformer(nn.Module):
    """Scores each text of a window. The default sizes are those of longformer-base-4096.

    Attributes:
        checkpoint: A folder or a name on Hugging Face.
        from_scratch: Whether to ignore the checkpoint and train every layer.
        vocabulary: Tokens that have an embedding.
        positions: Two more than the longest text.
        width: Of a token.
        depth: Encoder blocks.
        heads: Of the attention.
        mlp_width: Of the blocks' feed-forward networks.
        window: Neighbours that a token attends to, half on each side.
        dropout: On the embeddings, the attention weights, the residual branches and the head.
        epsilon: Of the layer norms.
    """

    checkpoint: str = "allenai/longformer-base-4096"
    from_scratch: bool = False
    vocabulary: int = 50265
    positions: int = 4098
    width: int = 768
    depth: int = 12
    heads: int = 12
    mlp_width: int = 3072
    window: int = 512
    dropout: float = 0.1
    epsilon: float = 1e-5

    @nn.compact
    def __call__(
        self, texts: Int[Array, "batch channel second token"], *, train: bool
    ) -> Float[Array, "batch channel second 2"]:
        if texts.ndim != 4 or not jnp.issubdtype(texts.dtype, jnp.integer):
            raise InputError("Longformer reads tokens. Set config.front_end.name to text.")
        if texts.shape[-1] > self.positions - 2:
            raise InputError(
                f"front_end.tokens is {texts.shape[-1]}, but the model has positions for "
                f"{self.positions - 2}. Lower --config.front_end.tokens."
            )
        # One text at a time: a window's hundred texts would need 10 GB of scores in each block.
        encoder = nn.scan(
            nn.remat(TextEncoder, prevent_cse=False),
            variable_broadcast="params",
            split_rngs={"params": False, "dropout": True},
        )(
            self.vocabulary,
            self.positions,
            self.width,
            self.depth,
            self.heads,
            self.mlp_width,
            self.window,
            self.dropout,
            self.epsilon,
            train,
            name="encoder",
        )
        _, encoded = encoder(None, texts.reshape(-1, texts.shape[-1]))
        return Head(self.dropout, name=HEAD)(encoded, train=train).reshape(*texts.shape[:-1], 2)

    @nn.nowrap
    def combine(
        self, probabilities: Float[Array, "batch channel second"]
    ) -> Float[Array, " batch"]:
        """Takes each second's vote over the channels, and the mean over the seconds.

        The lower median reaches a threshold exactly when more than half of the channels do.
        So it is the paper's vote, but keeps a score to rank and calibrate.
        """
        lower_median = (probabilities.shape[1] - 1) // 2
        return jnp.sort(probabilities, axis=1)[:, lower_median].mean(axis=-1)

    @nn.nowrap
    def is_trainable(self, path: tuple[str, ...]) -> bool:
        return self.from_scratch or path[0] == HEAD

    @nn.nowrap
    def initial_parameters(self, params: dict) -> dict:
        if self.from_scratch:
            return params
        check_architecture(
            self,
            self.checkpoint,
            fields={
                "vocabulary": "vocab_size",
                "positions": "max_position_embeddings",
                "width": "hidden_size",
                "depth": "num_hidden_layers",
                "heads": "num_attention_heads",
                "mlp_width": "intermediate_size",
                "window": "attention_window",
                "epsilon": "layer_norm_eps",
            },
            fixed={"model_type": "longformer", "hidden_act": "gelu", "pad_token_id": PADDING_ID},
        )
        return load_pretrained(params, self.checkpoint, RENAMES)


Model = Longformer
