"""A torch module as an ONNX graph, which checks its rows and then scans them in blocks.

So its memory does not grow with the batch, and a block's arrays stay in the cache.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from onnx import ModelProto, TensorProto, helper, numpy_helper

from skdgp.export._onnx_trace import ROWS, Node, Value, traced

OPSET, IR_VERSION = 18, 8  # of ONNX 1.13, so that older runtimes read the file
OUTPUTS = ("mean", "std")
BLOCK_ELEMENTS = 2**17  # in a block's largest array
BLOCK_ROWS = (32, 4096)  # at least, for the products of matrices, and at most
MOST_BYTES = 2**31 - 2**25  # in the constants of a protocol buffer, with room for the rest


class _Graph:
    """The outer graph, which also holds the constants of the inner one."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: dict[str, ndarray] = {}
        self._names: dict[Any, str] = {}

    def __call__(self, op: str, *inputs: Any, name: str | None = None, **attributes: Any) -> str:
        names = [own if isinstance(own, str) else self.constant(own) for own in inputs]
        output = f"o{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, names, [output], name, **attributes))
        return output

    def once(self, op: str, *inputs: str) -> str:
        if (key := (op, *inputs)) not in self._names:
            self._names[key] = self(op, *inputs)
        return self._names[key]

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(np.int64) if array.dtype.kind == "i" else array
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if key not in self._names:
            self._names[key] = name = f"c{len(self.constants)}"
            self.constants[name] = array
        return self._names[key]

    def require(self, truths: str, message: str) -> str:
        """[0], or else a look-up that fails. A runtime's error gives the name of its node."""
        faults = self("Cast", self("Not", truths), to=TensorProto.INT64)
        count = self("Reshape", self("ReduceSum", faults, keepdims=0), [1])
        return self("Gather", [0], count, name=message)


def _checked_count(graph: _Graph, levels: Mapping[int, tuple[Any, int]], gaps: bool) -> str:
    """The number of rows, which cannot be had unless they are valid."""
    finite = graph("Less", graph("Abs", "X"), np.inf)
    finite = graph("Or", finite, graph("IsNaN", "X")) if gaps else finite
    count = graph("Add", graph("Shape", "X", end=1), graph.require(finite, "X must be finite"))
    for j, (name, size) in levels.items():
        codes = graph("Gather", "X", j, axis=1)
        whole = graph("Clip", graph("Round", codes), 0.0, size - 1.0)
        message = f"Column {name} of X must hold the positions of its levels, 0 to {size - 1}"
        count = graph("Add", count, graph.require(graph("Equal", codes, whole), message))
    return count


def _inner_nodes(graph: _Graph, two: list[Node], three: list[Node], size: str) -> list[Any]:
    """From the traces of two rows and of three, those for ``size`` rows. Only shapes may differ."""
    always = graph("Greater", graph("Squeeze", size), 0)

    def name(a: Value, b: Value) -> str:
        if isinstance(a, str):
            return a
        if np.array_equal(a, b, equal_nan=True):
            own = graph.constant(a)
            # ONNX Runtime's optimiser rounds any number that it can see to float32: it drops a
            # factor of 1 + 1e-13, and moves others into the nearest product of matrices.
            is_number = a.size == 1 and a.dtype == np.float64
            return graph.once("Where", always, own, own) if is_number else own
        if a.dtype != np.int64 or a.shape != np.shape(b):
            raise NotImplementedError("a constant that depends on the number of rows")
        slope = graph.once("Mul", size, graph.constant(b - a))
        return graph.once("Add", slope, graph.constant(a - 2 * (b - a)))

    if [own.op for own in two] != [own.op for own in three]:
        raise NotImplementedError("work that depends on the number of rows")
    return [
        helper.make_node(op, list(map(name, inputs, other.inputs)), own, own[0], **attributes)
        for (op, inputs, own, attributes), other in zip(two, three, strict=True)
    ]


def _declared(name: str, shape: Sequence[Any] | None = None) -> Any:
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)


def graph_of(
    module: torch.nn.Module, row: ndarray, levels: Mapping[int, tuple[Any, int]]
) -> ModelProto:
    """``row`` is any valid one. ``levels`` has each categorical column's name and their number."""
    two, three = (traced(module, np.tile(row, (n, 1))) for n in (2, 3))
    most = int(np.clip(BLOCK_ELEMENTS // max(three.widest - two.widest, 1), *BLOCK_ROWS))
    shape, graph = list(module(torch.tensor(row[None]))[0].shape[1:]), _Graph()

    # Blocks of one size, which is at least 1. A few copies of ``row`` fill them up.
    count = _checked_count(graph, levels, getattr(module, "takes_gaps", False))
    last = graph("Max", graph("Sub", count, [1]), [0])
    n_blocks = graph("Add", graph("Div", last, [most]), [1])
    size = graph("Add", graph("Div", last, n_blocks), [1])
    total = graph("Mul", n_blocks, size)
    filling = graph("Expand", row[None], graph("Concat", graph("Sub", total, count), [1], axis=0))
    layout = graph("Concat", n_blocks, size, [len(row)], axis=0)
    blocks = graph("Reshape", graph("Concat", "X", filling, axis=0), layout)

    inner = helper.make_graph(
        _inner_nodes(graph, two.nodes, three.nodes, size),
        "block",
        [_declared(ROWS, ["block_rows", len(row)])],
        [_declared(own, ["block_rows", *shape]) for own in two.outputs],
    )
    stacks = [f"{name}_by_block" for name in OUTPUTS]
    graph.nodes.append(helper.make_node("Scan", [blocks], stacks, body=inner, num_scan_inputs=1))
    for name, stack in zip(OUTPUTS, stacks, strict=True):
        graph("Slice", graph("Reshape", stack, [-1, *shape]), [0], count, [0])
        graph.nodes[-1].output[0] = name

    if (n_bytes := sum(own.nbytes for own in graph.constants.values())) > MOST_BYTES:
        raise NotImplementedError(f"a file of {n_bytes / 2**30:.1f} GiB, as it stops at 2 GiB")
    inputs = [_declared("X", ["n_rows", len(row)])]
    outputs = [_declared(name, ["n_rows", *shape]) for name in OUTPUTS]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "emulator", inputs, outputs),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="skdgp",
    )
    for name, array in graph.constants.items():
        model.graph.initializer.append(numpy_helper.from_array(array, name))
    return model
