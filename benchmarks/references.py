"""The published models in stock PyTorch layers: the tests' oracle and the benchmark's peer.

Each is built from a `config.model` and Flax parameters as nested NumPy arrays, and imports
nothing from espjax. With `shortcut`, a last encoder layer computes only the class token's row.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

Tree = Mapping[str, Any]


def make_reference(model: Tree, params: Tree, shortcut: bool = False) -> nn.Module:
    """Returns the PyTorch twin of a model, in evaluation mode."""
    if model["name"] == "three_tower":
        return ThreeTower(model, params).eval()
    return {"espformer": ESPFormer, "mvit": MViT}[model["name"]](model, params, shortcut).eval()


class ClassTokenEncoder(nn.Module):
    def __init__(self, model: Tree, params: Tree, *, pre_norm: bool, shortcut: bool) -> None:
        super().__init__()
        self.shortcut = shortcut
        self.class_token = _parameter(params["class_token"])
        self.positions = _parameter(params["positions"])
        self.layers = nn.ModuleList(
            _encoder_layer(model, params[f"block_{i}"], pre_norm) for i in range(model["depth"])
        )

    def forward(self, tokens: Tensor) -> Tensor:
        first = self.class_token.expand(len(tokens), 1, -1)
        tokens = torch.cat([first, tokens], dim=1) + self.positions
        for layer in self.layers[:-1]:
            tokens = layer(tokens)
        last = self.layers[-1]
        return (_first_row(last, tokens) if self.shortcut else last(tokens))[:, 0]


class ESPFormer(nn.Module):
    def __init__(self, model: Tree, params: Tree, shortcut: bool) -> None:
        super().__init__()
        self.stem = nn.Sequential()
        for i, stride in enumerate(model["stem"]):
            self.stem += _causal_convolution(params[f"stem_{i}"]["taps"], stride)
        self.embedding = _linear(params["embedding"])
        self.encoder = ClassTokenEncoder(
            model, params["encoder"], pre_norm=False, shortcut=shortcut
        )
        self.head = _head(params, nn.ReLU(), model["dropout"])

    def forward(self, signals: Tensor) -> Tensor:
        return self.head(self.encoder(self.embedding(self.stem(signals).transpose(1, 2))))


class Branch(nn.Module):
    def __init__(self, model: Tree, params: Tree, shortcut: bool) -> None:
        super().__init__()
        self.patch = tuple(model["patch"])
        self.embedding = _linear(params["embedding"])
        self.encoder = ClassTokenEncoder(model, params["encoder"], pre_norm=True, shortcut=shortcut)
        self.norm = _norm(params["norm"])
        for layer in self.encoder.layers:  # MViT drops only from the residual branches.
            layer.self_attn.dropout = layer.dropout.p = 0.0

    def forward(self, image: Tensor) -> Tensor:
        rows, columns = self.patch
        image = functional.pad(image, (0, -image.shape[2] % columns, 0, -image.shape[1] % rows))
        patches = image.unfold(1, rows, rows).unfold(2, columns, columns)
        return self.norm(self.encoder(self.embedding(patches.flatten(3).flatten(1, 2))))


class MViT(nn.Module):
    def __init__(self, model: Tree, params: Tree, shortcut: bool) -> None:
        super().__init__()
        branches = params["branches"]
        channels = len(params["hidden"]["kernel"]) // model["width"]
        if model.get("shared"):
            self.repeated = nn.ModuleList([Branch(model, branches, shortcut)] * channels)
        else:
            self.repeated = nn.ModuleList(
                Branch(model, _select(branches, i), shortcut) for i in range(channels)
            )
        self.head = _head(params, nn.GELU(), model["dropout"])
        self.gain = model.get("linear_gain")
        self.linear = _linear(params["linear"]) if self.gain else None

    def forward(self, scalograms: Tensor) -> Tensor:
        pairs = zip(self.repeated, scalograms.unbind(1), strict=True)
        logits = self.head(torch.cat([branch(image) for branch, image in pairs], dim=1))
        if self.linear is None:
            return logits
        means = scalograms.mean(dim=3).flatten(1)
        return logits + self.linear(means) * self.gain / math.sqrt(means.shape[1])


class TowerLayer(nn.Module):
    """`nn.TransformerEncoderLayer` cannot have heads narrower than the width over their number."""

    def __init__(self, model: Tree, params: Tree) -> None:
        super().__init__()
        self.heads = model["heads"]
        self.project = _linear(_joined_projections(params["attention"]))
        self.out = _linear(params["attention"]["out"])
        hidden, out = (_linear(params["feed_forward"][name]) for name in ("hidden", "out"))
        self.feed_forward = nn.Sequential(hidden, nn.ReLU(), out)
        self.norm1 = _norm(params["attention_norm"])
        self.norm2 = _norm(params["feed_forward_norm"])
        self.dropout = nn.Dropout(model["dropout"])

    def forward(self, tokens: Tensor, causal: bool) -> Tensor:
        heads = self.project(tokens).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = functional.scaled_dot_product_attention(*heads.unbind(0), is_causal=causal)
        tokens = self.norm1(tokens + self.dropout(self.out(mixed.transpose(1, 2).flatten(2))))
        return self.norm2(tokens + self.dropout(self.feed_forward(tokens)))


class ThreeTower(nn.Module):
    def __init__(self, model: Tree, params: Tree) -> None:
        super().__init__()
        self.model = model
        towers, layers = model["towers"], range(model["depth"])
        self.embeddings = nn.ModuleList(_linear(params[f"{name}_embedding"]) for name in towers)
        self.repeated = nn.ModuleList(
            TowerLayer(model, params[f"{name}_block_{i}"]) for name in towers for i in layers
        )
        self.gate, self.logits = _linear(params["gate"]), _linear(params["logits"])

    def forward(self, spectrograms: Tensor) -> Tensor:
        outputs, depth = [], self.model["depth"]
        for place, name in enumerate(self.model["towers"]):
            axis = {"channel": 1, "frequency": 2, "step": 3}[name]
            tokens = self.embeddings[place](spectrograms.movedim(axis, 1).flatten(2))
            if name in self.model["positions"]:
                tokens = tokens + _sinusoids(*tokens.shape[1:])
            causal = name == "step" and self.training and self.model["causal_training"]
            for layer in self.repeated[place * depth : (place + 1) * depth]:
                tokens = layer(tokens, causal)
            outputs.append(tokens.flatten(1))
        gates = self.gate(torch.cat(outputs, dim=1)).softmax(dim=1)
        return self.logits(torch.cat([x * gates[:, [i]] for i, x in enumerate(outputs)], dim=1))


def _encoder_layer(model: Tree, params: Tree, pre_norm: bool) -> nn.TransformerEncoderLayer:
    sizes = model["width"], model["heads"], model["mlp_width"]
    layer = nn.TransformerEncoderLayer(
        *sizes, model["dropout"], "gelu", batch_first=True, norm_first=pre_norm
    )
    joined = _linear(_joined_projections(params["attention"]))
    layer.self_attn.in_proj_weight, layer.self_attn.in_proj_bias = joined.weight, joined.bias
    layer.self_attn.out_proj = _linear(params["attention"]["out"])
    layer.linear1 = _linear(params["feed_forward"]["hidden"])
    layer.linear2 = _linear(params["feed_forward"]["out"])
    layer.norm1, layer.norm2 = _norm(params["attention_norm"]), _norm(params["feed_forward_norm"])
    return layer


def _first_row(layer: nn.TransformerEncoderLayer, tokens: Tensor) -> Tensor:
    def feed_forward(row: Tensor) -> Tensor:
        return layer.dropout2(layer.linear2(layer.dropout(layer.activation(layer.linear1(row)))))

    context = layer.norm1(tokens) if layer.norm_first else tokens
    attended, _ = layer.self_attn(context[:, :1], context, context, need_weights=False)
    row = tokens[:, :1] + layer.dropout1(attended)
    if layer.norm_first:
        return row + feed_forward(layer.norm2(row))
    row = layer.norm1(row)
    return layer.norm2(row + feed_forward(row))


def _causal_convolution(params: Tree, stride: int) -> nn.Sequential:
    kernel = params["kernel"].reshape(2 * stride, -1, len(params["bias"])).T
    # PyTorch drops an incomplete last stride, so this padding adds an output only for one.
    padding = nn.ZeroPad1d((stride, stride - 1))
    layer = nn.Conv1d(kernel.shape[1], kernel.shape[0], 2 * stride, stride)
    layer.weight, layer.bias = _parameter(kernel), _parameter(params["bias"])
    return nn.Sequential(padding, layer, nn.GELU())


def _head(params: Tree, activation: nn.Module, dropout: float) -> nn.Sequential:
    hidden, logits = _linear(params["hidden"]), _linear(params["logits"])
    return nn.Sequential(hidden, activation, nn.Dropout(dropout), logits)


def _sinusoids(count: int, width: int) -> Tensor:
    speeds = torch.exp(torch.arange(0, width, 2) * -math.log(10000) / width)
    angles = torch.arange(count)[:, None] * speeds
    return torch.stack([angles.sin(), angles.cos()], dim=2).flatten(1)


def _joined_projections(attention: Tree) -> Tree:
    parts = [attention[name] for name in ("query", "key", "value")]
    return {key: np.concatenate([part[key] for part in parts], -1) for key in ("kernel", "bias")}


def _linear(params: Tree) -> nn.Linear:
    layer = nn.Linear(*params["kernel"].shape, device="meta")
    layer.weight, layer.bias = _parameter(params["kernel"].T), _parameter(params["bias"])
    return layer


def _norm(params: Tree) -> nn.LayerNorm:
    layer = nn.LayerNorm(len(params["scale"]))
    layer.weight, layer.bias = _parameter(params["scale"]), _parameter(params["bias"])
    return layer


def _parameter(values: np.ndarray) -> nn.Parameter:
    return nn.Parameter(torch.from_numpy(np.array(values, order="C")))


def _select(tree: Any, index: int) -> Any:
    if isinstance(tree, Mapping):
        return {name: _select(branch, index) for name, branch in tree.items()}
    return tree[index]
