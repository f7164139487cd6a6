"""Take a fitted emulator out of scikit-learn's interface."""

from typing import TYPE_CHECKING

from skdgp._lazy import lazy_names

_HOMES = {
    "DistilledRegressor": "_distilled",
    "distill": "_distill",
    "to_onnx": "_onnx",
    "to_torch": "_torch",
}

if TYPE_CHECKING:
    from skdgp.export._distill import distill
    from skdgp.export._distilled import DistilledRegressor
    from skdgp.export._onnx import to_onnx
    from skdgp.export._torch import to_torch
else:  # so that a distilled model opens without torch
    __getattr__, __dir__ = lazy_names(__name__, _HOMES)

__all__ = ["DistilledRegressor", "distill", "to_onnx", "to_torch"]
