"""Writes a function of one window as an ONNX model, in the operators of opset 18."""

import functools
import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import onnx
from jax.extend.core import JaxprEqn
from onnx import TensorProto, helper

import espjax
from espjax.inference.export.onnx_graph import Graph, untranslatable

OPSET = 18

_SAME = {
    **{name: name.title() for name in ("abs", "add", "ceil", "cos", "div", "erf", "exp", "floor")},
    **{name: name.title() for name in ("log", "max", "min", "mul", "neg", "pow", "sign", "sin")},
    **{name: name.title() for name in ("sqrt", "sub", "tanh", "and", "not", "or", "xor")},
    "add_any": "Add",
    "copy": "Identity",
    "name": "Identity",
    "optimization_barrier": "Identity",
    "stop_gradient": "Identity",
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
}

INPUT, OUTPUT = "microvolts", "probability"
_IR_VERSION = 8  # That of the opset, so that runtimes as old as it can read the file.


def _shape(equation: JaxprEqn, operand: int = 0) -> tuple[int, ...]:
    return equation.invars[operand].aval.shape  # type: ignore[attr-defined]


def _result(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def _number(graph: Graph, equation: JaxprEqn, value: float) -> str:
    return graph.constant(value, _result(equation).dtype)


def _same(operator: str, graph: Graph, _: JaxprEqn, *inputs: str) -> str:
    return graph.node(operator, *inputs)


def _logistic(graph: Graph, equation: JaxprEqn, x: str) -> str:
    """onnxruntime's Sigmoid rounds small probabilities to 0."""
    decay = graph.node("Exp", graph.node("Neg", x))
    return graph.node("Reciprocal", graph.node("Add", _number(graph, equation, 1), decay))


def _is_finite(graph: Graph, _: JaxprEqn, x: str) -> str:
    return graph.node("Not", graph.node("Or", graph.node("IsNaN", x), graph.node("IsInf", x)))


def _select(graph: Graph, equation: JaxprEqn, which: str, *cases: str) -> str:
    if len(cases) != 2:
        raise untranslatable("a choice among more than two arrays")
    return graph.node("Where", graph.cast(which, bool), cases[1], cases[0])


def _reduce(operator: str, graph: Graph, equation: JaxprEqn, x: str) -> str:
    axes = graph.constant(equation.params["axes"])
    truths = _result(equation).dtype == bool
    x = graph.cast(x, np.int32) if truths else x
    reduced = graph.node(operator, x, axes, keepdims=0, noop_with_empty_axes=1)
    return graph.cast(reduced, bool) if truths else reduced


def _reshape(graph: Graph, equation: JaxprEqn, x: str) -> str:
    if equation.primitive.name == "reshape":
        x = graph.transpose(x, equation.params["dimensions"] or ())
    return graph.reshape(x, _result(equation).shape)


def _broadcast(graph: Graph, equation: JaxprEqn, x: str) -> str:
    shape = _result(equation).shape
    sizes = dict(zip(equation.params["broadcast_dimensions"], _shape(equation), strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    x = graph.reshape(x, aligned)
    return x if aligned == shape else graph.node("Expand", x, graph.constant(shape))


def _index(graph: Graph, equation: JaxprEqn, x: str, *indices: str) -> str:
    """Lets JAX index an array of positions, and takes those."""
    if not graph.known.keys() >= set(indices):
        raise untranslatable("indices that depend on the signal")
    shape, params = _shape(equation), dict(equation.params)
    if "fill_value" in params:
        params["fill_value"] = -1
    positions = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    taken = equation.primitive.bind(positions, *(graph.known[i] for i in indices), **params)
    if np.any(np.asarray(taken) < 0):
        raise untranslatable("indices past the end of an array")
    return graph.node("Gather", graph.reshape(x, [-1]), graph.constant(taken, np.int32))


def _cut(graph: Graph, x: str, *bounds: Sequence[int]) -> str:
    """`bounds` are the starts, the ends, the axes and the steps."""
    return graph.node("Slice", x, *map(graph.constant, bounds))


def _slice(graph: Graph, equation: JaxprEqn, x: str) -> str:
    params, rank = equation.params, len(_shape(equation))
    steps = params["strides"] or [1] * rank
    return _cut(graph, x, params["start_indices"], params["limit_indices"], range(rank), steps)


def _reverse(graph: Graph, equation: JaxprEqn, x: str) -> str:
    axes = equation.params["dimensions"]
    return _cut(graph, x, [-1] * len(axes), [-(2**62)] * len(axes), axes, [-1] * len(axes))


def _split(graph: Graph, equation: JaxprEqn, x: str) -> list[str]:
    borders = itertools.pairwise(np.cumsum([0, *equation.params["sizes"]]))
    return [_cut(graph, x, [first], [end], [equation.params["axis"]]) for first, end in borders]


def _stack(graph: Graph, equation: JaxprEqn, *parts: str) -> str:
    axis = equation.params["axis"]
    widened = [graph.node("Unsqueeze", part, graph.constant([axis])) for part in parts]
    return graph.node("Concat", *widened, axis=axis)


def _unstack(graph: Graph, equation: JaxprEqn, x: str) -> list[str]:
    places, axis = range(len(equation.outvars)), equation.params["axis"]
    return [graph.node("Gather", x, graph.constant(place), axis=axis) for place in places]


def _pad(graph: Graph, equation: JaxprEqn, x: str, value: str) -> str:
    before, after, between = np.transpose(equation.params["padding_config"])
    if between.any():
        raise untranslatable("padding between values")
    x = graph.node("Pad", x, graph.constant(np.maximum([*before, *after], 0)), value)
    starts = np.maximum(-before, 0)
    if min(*before, *after) < 0:
        x = _cut(graph, x, starts.tolist(), (starts + _result(equation).shape).tolist())
    return x


def _dot(graph: Graph, equation: JaxprEqn, left: str, right: str) -> str:
    summed, shared = equation.params["dimension_numbers"]
    matrices = []
    for side, x in enumerate((left, right)):
        shape = _shape(equation, side)
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *shared[side])]
        groups = [shared[side], summed[side], free] if side else [shared[side], free, summed[side]]
        x = graph.transpose(graph.cast(x, _result(equation).dtype), [*itertools.chain(*groups)])
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        matrices.append(graph.reshape(x, sizes if shared[side] else sizes[1:]))
    return graph.reshape(graph.node("MatMul", *matrices), _result(equation).shape)


def _convolve(graph: Graph, equation: JaxprEqn, x: str, kernel: str) -> str:
    params = equation.params
    if max(params["lhs_dilation"]) > 1 or params["batch_group_count"] > 1:
        raise untranslatable("a transposed convolution")
    x_order, kernel_order, result_order = params["dimension_numbers"]
    result = graph.node(
        "Conv",
        graph.transpose(x, x_order),
        graph.transpose(kernel, kernel_order),
        strides=params["window_strides"],
        pads=np.transpose(params["padding"]).ravel().tolist(),
        dilations=params["rhs_dilation"],
        group=params["feature_group_count"],
    )
    return graph.transpose(result, np.argsort(result_order).tolist())


def _pool(operator: str, blank: float, graph: Graph, equation: JaxprEqn, x: str) -> str:
    """Combines a strided slice for each place in the window: ONNX pools along last axes only."""
    params, shape = equation.params, np.array(_result(equation).shape)
    if max(*params["base_dilation"], *params["window_dilation"]) > 1:
        raise untranslatable("dilated pooling")
    pads = graph.constant(np.transpose(params["padding"]).ravel())
    x, steps = graph.node("Pad", x, pads, _number(graph, equation, blank)), params["window_strides"]
    slices = [
        _cut(graph, x, place, (shape - 1) * steps + place + 1, range(len(shape)), steps)
        for place in np.ndindex(params["window_dimensions"])
    ]
    return graph.node(operator, *slices)


RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_same, operator) for name, operator in _SAME.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda g, e, *parts: g.node("Concat", *parts, axis=e.params["dimension"]),
    "conv_general_dilated": _convolve,
    "convert_element_type": lambda g, e, x: g.cast(x, _result(e).dtype),
    "dot_general": _dot,
    "dynamic_slice": _index,
    "erfc": lambda g, e, x: g.node("Sub", _number(g, e, 1), g.node("Erf", x)),
    "expm1": lambda g, e, x: g.node("Sub", g.node("Exp", x), _number(g, e, 1)),
    "gather": _index,
    "integer_pow": lambda g, e, x: g.node("Pow", x, _number(g, e, e.params["y"])),
    "is_finite": _is_finite,
    "log1p": lambda g, e, x: g.node("Log", g.node("Add", x, _number(g, e, 1))),
    "logistic": _logistic,
    "ne": lambda g, _, x, y: g.node("Not", g.node("Equal", x, y)),
    "pad": _pad,
    "reduce_and": functools.partial(_reduce, "ReduceMin"),
    "reduce_max": functools.partial(_reduce, "ReduceMax"),
    "reduce_min": functools.partial(_reduce, "ReduceMin"),
    "reduce_or": functools.partial(_reduce, "ReduceMax"),
    "reduce_sum": functools.partial(_reduce, "ReduceSum"),
    "reduce_window_max": functools.partial(_pool, "Max", -math.inf),
    "reduce_window_sum": functools.partial(_pool, "Sum", 0),
    "reshape": _reshape,
    "rev": _reverse,
    "rsqrt": lambda g, _, x: g.node("Reciprocal", g.node("Sqrt", x)),
    "select_n": _select,
    "slice": _slice,
    "split": _split,
    "square": lambda g, _, x: g.node("Mul", x, x),
    "squeeze": _reshape,
    "stack": _stack,
    "tile": lambda g, e, x: g.node("Tile", x, g.constant(e.params["reps"])),
    "transpose": lambda g, e, x: g.transpose(x, e.params["permutation"]),
    "unstack": _unstack,
}


def to_onnx(function: Callable, shape: tuple[int, ...], metadata: Mapping[str, Any]) -> bytes:
    """Returns a model that applies `function` to each row of a (batch, *shape) array.

    The rows go through a Scan, so memory does not grow with the batch. Each value of
    `metadata` is stored as JSON.
    """
    traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, np.float32))
    graph, result_shape = Graph(RULES), traced.out_avals[0].shape
    (result,) = graph.add_function(traced, ["window"])
    result = graph.node("Identity", result)
    nodes, constants = graph.needed_for(result)

    def floats(name: str, *sizes: int | str) -> list[onnx.ValueInfoProto]:
        return [helper.make_tensor_value_info(name, TensorProto.FLOAT, sizes)]

    body = helper.make_graph(
        nodes,
        "window",
        floats("window", *shape),
        floats(result, *result_shape),
        constants,
    )
    scan = helper.make_node("Scan", [INPUT], [OUTPUT], "each_window", body=body, num_scan_inputs=1)
    model = helper.make_model(
        helper.make_graph(
            [scan], "espjax", floats(INPUT, "batch", *shape), floats(OUTPUT, "batch", *result_shape)
        ),
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="espjax",
        producer_version=espjax.__version__,
    )
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    onnx.checker.check_model(model)
    return model.SerializeToString()
