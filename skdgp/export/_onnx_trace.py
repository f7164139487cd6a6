"""What a torch module does to some rows, as a list of ONNX operators.

The module runs once, on real numbers, and each of torch's operators is written down as it passes.
Whatever does not depend on the rows is only computed, and enters as a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from skdgp.export._onnx_stand_ins import STAND_INS

Value = str | ndarray  # the name of a result, or a constant
ROWS = "rows"  # the name of the module's argument

TYPES = {torch.float32: 1, torch.int32: 6, torch.int64: 7, torch.bool: 9, torch.float64: 11}
ELEMENTWISE = {
    **{name: name.title() for name in ("abs", "neg", "sign", "round")},
    **{name: name.title() for name in ("sqrt", "exp", "log", "sin", "tanh")},
    **{name: name.title() for name in ("add", "sub", "mul", "div", "pow", "reciprocal")},
    **{"clamp_min": "Max", "maximum": "Max", "clamp_max": "Min", "minimum": "Min"},
    **{"mm": "MatMul", "bmm": "MatMul"},
}
COMPARISONS = {
    **{"eq": "Equal", "lt": "Less", "gt": "Greater"},
    **{"le": "LessOrEqual", "ge": "GreaterOrEqual"},
}
LOGIC = {"bitwise_and": "And", "bitwise_or": "Or", "bitwise_not": "Not"}
REDUCTIONS = {"sum": "ReduceSum", "mean": "ReduceMean", "amax": "ReduceMax", "amin": "ReduceMin"}
RESHAPES = ("view", "_unsafe_view", "unsqueeze", "squeeze", "_reshape_alias")
COPIES = ("alias", "detach", "clone", "_to_copy")


class Node(NamedTuple):
    op: str
    inputs: list[Value]
    outputs: list[str]
    attributes: dict[str, Any]


class Trace(NamedTuple):
    nodes: list[Node]
    outputs: list[str]
    widest: int  # the most elements in any result


class _Unread(Tensor):
    """Not an ordinary tensor, so that the module takes no shortcut that depends on its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


def _integers(*values: int) -> ndarray:
    return np.array(values, np.int64)


class _Recorder(TorchDispatchMode):
    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.nodes: list[Node] = []
        # Each tensor is kept, so that no other gets its id.
        self.results: dict[int, tuple[Tensor, Value]] = {id(rows): (rows, ROWS)}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or torch would import its compiler, which takes longer than most exports."""
        return False

    def _varies(self, argument: Any) -> bool:
        if isinstance(argument, list | tuple):
            return any(map(self._varies, argument))
        return id(argument) in self.results

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        grows = name == "expand" and func(*args, **kwargs).numel() != args[0].numel()
        if not (grows or self._varies(args)):  # a constant may be expanded to the rows
            return func(*args, **kwargs)
        with self:  # a stand-in's own calls arrive whole, and so may be made of other operators
            result = STAND_INS.get(name, func.decompose)(*args, **kwargs)
        if result is not NotImplemented:
            return result
        result = func(*args, **kwargs)
        given = dict(zip((own.name for own in func._schema.arguments), args, strict=False))
        if name.endswith("_") and self._varies(args[0]):  # earlier views would not see the change
            name = name[:-1]
        values = self._translated(name, result, args, given | kwargs)
        pairs = zip(result, values, strict=True) if name == "topk" else [(result, values)]
        self.results.update({id(tensor): (tensor, value) for tensor, value in pairs})
        return result

    def emit(self, op: str, *inputs: Value, **attributes: Any) -> str:
        self.nodes.append(Node(op, list(inputs), [name := f"t{len(self.nodes)}"], attributes))
        return name

    def value(self, x: Any, dtype: torch.dtype | None = None) -> Value:
        if id(x) not in self.results:
            return torch.as_tensor(x, dtype=dtype).detach().numpy()
        return self._cast(self.results[id(x)][1], x.dtype, dtype or x.dtype)

    def _cast(self, value: Value, own: torch.dtype, dtype: torch.dtype) -> Value:
        return value if own == dtype else self.emit("Cast", value, to=TYPES[dtype])

    def _translated(self, name: str, result: Any, args: Sequence[Any], named: Any) -> Any:
        """The value of one operator's result."""
        x, emit, value = args[0], self.emit, self.value
        if name == "topk":
            options = {"axis": named.get("dim", -1), "largest": int(named.get("largest", True))}
            first = emit("TopK", value(x), _integers(named["k"]), **options)
            self.nodes[-1].outputs.append(f"{first}_places")
            return self.nodes[-1].outputs
        if name in COPIES:
            return value(x, result.dtype)
        shape = _integers(*result.shape)
        if result.numel() and isinstance(x, Tensor) and not x.numel():  # runtimes differ on it
            return emit("Expand", value(result.flatten()[0]), shape)  # a sum of no terms
        if name in RESHAPES:
            return emit("Reshape", value(x), shape)
        if name in LOGIC:
            return emit(LOGIC[name], *map(value, args))
        if name in COMPARISONS:
            return emit(COMPARISONS[name], *(value(own, torch.result_type(*args)) for own in args))
        if name in ELEMENTWISE or name in REDUCTIONS or name == "where":
            dtype = torch.int64 if result.dtype == torch.bool else result.dtype
            return self._cast(self._arithmetic(name, dtype, args, named), dtype, result.dtype)
        axis = named.get("dim", 0)
        match name:
            case "expand":
                return value(x) if result.shape == x.shape else emit("Expand", value(x), shape)
            case "permute":
                # The reshaping keeps it from being fused with a product, which older runtimes do
                # although they have that operator only in float32.
                moved = emit("Transpose", value(x), perm=[own % x.dim() for own in named["dims"]])
                return emit("Reshape", moved, shape)
            case "cat":
                parts = [value(own, result.dtype) for own in x if own.numel()] or [value(x[0])]
                return parts[0] if len(parts) == 1 else emit("Concat", *parts, axis=axis)
            case "select":
                return emit("Gather", value(x), np.array(named["index"], np.int64), axis=axis)
            case "index_select":
                return emit("Gather", value(x), value(named["index"]), axis=axis)
            case "gather":
                return emit("GatherElements", value(x), value(named["index"]), axis=axis)
            case "slice":
                if result.shape == x.shape:
                    return value(x)
                span = slice(*(named.get(own) for own in ("start", "end", "step")))
                start, end, step = span.indices(x.shape[axis])
                return emit("Slice", value(x), *map(_integers, (start, end, axis, step)))
        raise NotImplementedError(f"torch's operator {name}")

    def _arithmetic(self, name: str, dtype: torch.dtype, args: Sequence[Any], named: Any) -> Value:
        if name in REDUCTIONS:
            axes = np.array([] if named.get("dim") is None else named["dim"], np.int64).reshape(-1)
            keep = int(named.get("keepdim", False))
            return self.emit(REDUCTIONS[name], self.value(args[0], dtype), axes, keepdims=keep)
        if name == "where":
            mask, *sides = args
            return self.emit("Where", self.value(mask), *(self.value(x, dtype) for x in sides))
        if named.get("alpha", 1) != 1 or named.get("rounding_mode"):
            raise NotImplementedError(f"torch's operator {name} with options")
        inputs = [self.value(own, dtype) for own in args]
        if name == "pow" and not isinstance(args[1], Tensor) and args[1] in (0.5, 2):
            x = inputs[0]
            return self.emit("Mul", x, x) if args[1] == 2 else self.emit("Sqrt", x)
        # Beside an array whose last axis is 1, ONNX Runtime is very slow with a lower rank.
        ones = [1] * max(getattr(own, "ndim", 0) for own in args)
        inputs = [x if isinstance(x, str) or x.ndim else x.reshape(ones) for x in inputs]
        return self.emit(ELEMENTWISE[name], *inputs)


def traced(module: Callable[[Tensor], Sequence[Tensor]], rows: ndarray) -> Trace:
    """Only the operators that the results need. The number of rows is fixed in it."""
    X = torch.tensor(rows).as_subclass(_Unread)
    with (recorder := _Recorder(X)):
        results = module(X)
    outputs = [recorder.emit("Identity", recorder.value(own, torch.float64)) for own in results]
    needed, nodes = set(outputs), []
    for node in reversed(recorder.nodes):
        if needed.intersection(node.outputs):
            needed.update(own for own in node.inputs if isinstance(own, str))
            nodes.append(node)
    kept = recorder.results.values()
    sizes = [tensor.numel() for tensor, name in kept if isinstance(name, str) and name in needed]
    return Trace(nodes[::-1], outputs, max(sizes))
