"""Translates a traced JAX function into ONNX nodes.

jax2onnx would replace the JAX stack: it needs an older Orbax than espjax does, and a newer JAX
than Colab has. The models here use few primitives, and `onnx_rules` has a rule for each.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from numpy.typing import ArrayLike, DTypeLike
from onnx import NodeProto, TensorProto, helper, numpy_helper

from espjax.errors import InputError

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)


class Graph:
    """Collects nodes and constants. A value is the name of an ONNX tensor of fixed shape.

    Args:
        rules: By primitive: takes the graph, the equation and its inputs, and returns its output.

    Attributes:
        known: The contents of each value that is a constant.
    """

    def __init__(self, rules: dict[str, Any]) -> None:
        self.nodes: list[NodeProto] = []
        self.known: dict[str, np.ndarray] = {}
        self._rules, self._numbers = rules, itertools.count()

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{operator.lower()}_{next(self._numbers)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def constant(self, value: ArrayLike, dtype: DTypeLike = np.int64) -> str:
        name = f"constant_{next(self._numbers)}"
        self.known[name] = np.asarray(value, dtype)
        return name

    def reshape(self, value: str, shape: Sequence[int]) -> str:
        return self.node("Reshape", value, self.constant(shape), allowzero=1)

    def transpose(self, value: str, order: Sequence[int]) -> str:
        order = list(map(int, order))
        return value if order == sorted(order) else self.node("Transpose", value, perm=order)

    def cast(self, value: str, dtype: DTypeLike) -> str:
        return self.node("Cast", value, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def add_function(self, function: ClosedJaxpr | Jaxpr, inputs: Sequence[str]) -> list[str]:
        """Adds the nodes that the function's outputs need, and returns those outputs."""
        values: dict[Any, str] = {}
        if isinstance(function, ClosedJaxpr):
            for variable, value in zip(function.jaxpr.constvars, function.consts, strict=True):
                values[variable] = self.constant(value, variable.aval.dtype)
            function = function.jaxpr
        values |= zip(function.invars, inputs, strict=True)

        def read(atom: Any) -> str:
            literal = isinstance(atom, Literal)
            return self.constant(atom.val, atom.aval.dtype) if literal else values[atom]

        for equation in _needed(function):
            outputs = self._add_equation(equation, [read(atom) for atom in equation.invars])
            values |= zip(equation.outvars, outputs, strict=True)
        return [read(atom) for atom in function.outvars]

    def needed_for(self, output: str) -> tuple[list[NodeProto], list[TensorProto]]:
        """Returns the nodes and the constants on which `output` depends."""
        used, kept = {output}, []
        for node in reversed(self.nodes):
            if node.output[0] in used:
                used.update(node.input)
                kept.append(node)
        constants = [numpy_helper.from_array(v, k) for k, v in self.known.items() if k in used]
        return kept[::-1], constants

    def _add_equation(self, equation: JaxprEqn, inputs: list[str]) -> list[str]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.add_function(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name == "platform_index":
            return [self.constant(0, np.int32)]
        if name == "cond" and params.get("branches_platforms"):
            # Of the paths for different devices, the default is the plain one.
            plain = params["branches"][params["branches_platforms"].index(None)]
            return self.add_function(plain, inputs[1:])
        if name == "iota" or (self.known.keys() >= set(inputs) and _gives_indices(equation)):
            array = equation.primitive.bind(*(self.known[x] for x in inputs), **params)
            return [self.constant(array, array.dtype)]
        if name not in self._rules:
            raise untranslatable(f"JAX's {name}")
        output = self._rules[name](self, equation, *inputs)
        return output if equation.primitive.multiple_results else [output]


def untranslatable(what: str) -> InputError:
    return InputError(
        f"This model uses {what}, which espjax cannot write as ONNX. Use --format=stablehlo."
    )


def _gives_indices(equation: JaxprEqn) -> bool:
    """These are worked out here, so that indexing needs one operator."""
    result: Any = equation.outvars[0].aval
    return not equation.primitive.multiple_results and result.dtype.kind in "biu"


def _needed(function: Jaxpr) -> list[JaxprEqn]:
    used, equations = {atom for atom in function.outvars if not isinstance(atom, Literal)}, []
    for equation in reversed(function.eqns):
        if not used.isdisjoint(equation.outvars):
            used.update(atom for atom in equation.invars if not isinstance(atom, Literal))
            equations.append(equation)
    return equations[::-1]
