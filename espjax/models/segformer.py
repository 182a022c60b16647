"""SegFormer's encoder (Xie et al. 2021) as a classifier of EEG tiled into images."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange, repeat
from jaxtyping import Array, Float

from espjax.errors import InputError
from espjax.layers.attention import Attention
from espjax.layers.dropout import Dropout
from espjax.layers.encoder import EncoderBlock, gelu
from espjax.models.pretrained import HEAD, check_architecture, load_pretrained

PATCHES = (7, 3, 3, 3)
STRIDES = (4, 2, 2, 2)
REDUCTIONS = (8, 4, 2, 1)
MLP_RATIO = 4
EPSILON = 1e-5  # What transformers uses, whatever a checkpoint's config.json says.

# Published checkpoints have the first name of each pair, transformers 5 in memory the second.
RENAMES = (
    (r"^segformer\.", ""),
    (r"^encoder\.patch_embeddings\.(\d)|^stages\.(\d)\.patch_embeddings", r"stage_\1\2.patches"),
    (r"^encoder\.block\.(\d)\.|^stages\.(\d)\.blocks\.", r"stage_\1\2.block_"),
    (r"^encoder\.layer_norm\.(\d)|^stages\.(\d)\.layer_norm", r"stage_\1\2.norm"),
    (r"patches\.proj", "patches"),
    (r"patches\.layer_norm", "patch_norm"),
    (r"layer_norm_1|layernorm_before", "attention_norm"),
    (r"layer_norm_2|layernorm_after", "feed_forward_norm"),
    (r"self\.query|q_proj", "attend.query"),
    (r"self\.key|k_proj", "attend.key"),
    (r"self\.value|v_proj", "attend.value"),
    (r"output\.dense|o_proj", "attend.out"),
    (r"self\.sr|sequence_reduction\.sequence_reduction", "reduce"),
    (r"self\.layer_norm|sequence_reduction\.layer_norm", "norm"),
    (r"mlp\.(dense1|fc1)", "feed_forward.hidden"),
    (r"mlp\.dwconv\.dwconv", "feed_forward.mix"),
    (r"mlp\.(dense2|fc2)", "feed_forward.out"),
    (r"^classifier", HEAD),
)


def tile(
    signal: Float[Array, "batch channel sample"], side: int
) -> Float[Array, "batch image side side 3"]:
    """Cuts time into rows of square grey images, across which the channels repeat."""
    _, channels, samples = signal.shape
    if not max(channels, 32) <= side <= samples:
        raise InputError(
            f"config.model.side is {side}, but windows have {channels} channels of {samples} "
            "samples. It must be at least 32, at least the channels and at most the samples."
        )
    columns = jnp.tile(signal[..., : samples // side * side], (1, -(-side // channels), 1))
    return repeat(columns[:, :side], "b column (i row) -> b i row column 3", row=side)


def _drop_path(branch: Float[Array, "batch token width"], rate: float, train: bool) -> Array:
    """Stochastic depth: drops the whole residual branch of some images."""
    return branch * Dropout(rate)(jnp.ones((len(branch), 1, 1), branch.dtype), train=train)


class ReducedAttention(nn.Module):
    """Attention whose keys and values come from a grid that is `reduction` times coarser."""

    heads: int
    reduction: int
    rows: int
    drop_path: float

    @nn.compact
    def __call__(
        self,
        queries: Float[Array, "batch token width"],
        context: Float[Array, "batch token width"],
        *,
        mask: None,
        train: bool,
    ) -> Float[Array, "batch token width"]:
        if self.reduction > 1:
            cell = (self.reduction, self.reduction)
            grid = rearrange(context, "b (r c) w -> b r c w", r=self.rows)
            grid = nn.Conv(grid.shape[-1], cell, cell, "VALID", name="reduce")(grid)
            context = nn.LayerNorm(EPSILON, name="norm")(rearrange(grid, "b r c w -> b (r c) w"))
        attended = Attention(self.heads, name="attend")(queries, context, mask=mask, train=train)
        return _drop_path(attended, self.drop_path, train)


class MixFeedForward(nn.Module):
    """A feed-forward network whose 3 x 3 depthwise convolution stands in for positions."""

    rows: int
    drop_path: float

    @nn.compact
    def __call__(
        self, tokens: Float[Array, "batch token width"], *, train: bool
    ) -> Float[Array, "batch token width"]:
        width = tokens.shape[-1]
        hidden = MLP_RATIO * width
        grid = rearrange(
            nn.Dense(hidden, name="hidden")(tokens), "b (r c) w -> b r c w", r=self.rows
        )
        grid = nn.Conv(hidden, (3, 3), feature_group_count=hidden, name="mix")(grid)
        tokens = nn.Dense(width, name="out")(gelu(rearrange(grid, "b r c w -> b (r c) w")))
        return _drop_path(tokens, self.drop_path, train)


class Stage(nn.Module):
    """Overlapping patches, an encoder block for each rate in `drop_paths`, and a norm."""

    number: int
    width: int
    heads: int
    drop_paths: tuple[float, ...]

    @nn.compact
    def __call__(
        self, image: Float[Array, "batch row column plane"], *, train: bool
    ) -> Float[Array, "batch fewer_rows fewer_columns width"]:
        patch, stride = PATCHES[self.number], STRIDES[self.number]
        grid = nn.Conv(self.width, (patch, patch), stride, patch // 2, name="patches")(image)
        rows = grid.shape[1]
        tokens = nn.LayerNorm(EPSILON, name="patch_norm")(rearrange(grid, "b r c w -> b (r c) w"))
        for block, rate in enumerate(self.drop_paths):
            tokens = EncoderBlock(
                functools.partial(
                    ReducedAttention, self.heads, REDUCTIONS[self.number], rows, rate
                ),
                functools.partial(MixFeedForward, rows, rate),
                pre_norm=True,
                epsilon=EPSILON,
                name=f"block_{block}",
            )(tokens, train=train)
        return rearrange(nn.LayerNorm(EPSILON, name="norm")(tokens), "b (r c) w -> b r c w", r=rows)


class SegFormer(nn.Module):
    """Scores each image of a window. The default sizes are those of MiT-B0.

    Attributes:
        checkpoint: A folder or a name on Hugging Face.
        from_scratch: Whether to ignore the checkpoint and train every layer.
        side: Of an image. Samples beyond the last whole image are not read.
        widths: Of each stage's tokens.
        depths: Blocks in each stage.
        heads: Of each stage's attention.
        drop_path: Rate of stochastic depth in the last block; it rises from 0 in the first.
    """

    checkpoint: str = "nvidia/mit-b0"
    from_scratch: bool = False
    side: int = 512
    widths: tuple[int, ...] = (32, 64, 160, 256)
    depths: tuple[int, ...] = (2, 2, 2, 2)
    heads: tuple[int, ...] = (1, 2, 5, 8)
    drop_path: float = 0.1

    @nn.compact
    def __call__(
        self, signal: Float[Array, "batch channel sample"], *, train: bool
    ) -> Float[Array, "batch image 2"]:
        if not 0 < len(self.widths) == len(self.depths) == len(self.heads) <= len(PATCHES):
            raise InputError(
                "config.model: give widths, depths and heads for the same number of stages, "
                f"at most {len(PATCHES)}."
            )
        grid = rearrange(tile(signal, self.side), "b i r c p -> (b i) r c p")
        step = self.drop_path / max(sum(self.depths) - 1, 1)
        for number, depth in enumerate(self.depths):
            rates = tuple(step * (sum(self.depths[:number]) + block) for block in range(depth))
            stage = Stage(
                number, self.widths[number], self.heads[number], rates, name=f"stage_{number}"
            )
            grid = stage(grid, train=train)
        head = nn.Dense(2, kernel_init=nn.initializers.normal(0.02), name=HEAD)
        return head(grid.mean(axis=(1, 2))).reshape(len(signal), -1, 2)

    @nn.nowrap
    def is_trainable(self, path: tuple[str, ...]) -> bool:
        """The paper retrains the first patch embedding, each stage's last norm and the head."""
        first_embedding = path[:2] in (("stage_0", "patches"), ("stage_0", "patch_norm"))
        return self.from_scratch or first_embedding or path[1] == "norm" or path[0] == HEAD

    @nn.nowrap
    def initial_parameters(self, params: dict) -> dict:
        if self.from_scratch:
            return params
        stages = len(PATCHES)
        check_architecture(
            self,
            self.checkpoint,
            fields={"widths": "hidden_sizes", "depths": "depths", "heads": "num_attention_heads"},
            fixed={
                "model_type": "segformer",
                "hidden_act": "gelu",
                "patch_sizes": list(PATCHES),
                "strides": list(STRIDES),
                "sr_ratios": list(REDUCTIONS),
                "mlp_ratios": [MLP_RATIO] * stages,
            },
        )
        return load_pretrained(params, self.checkpoint, RENAMES)


Model = SegFormer
