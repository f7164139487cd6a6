"""Posteriors as plain arrays and numbers, and back. Every name that is saved is spelt out here.

These names belong to the saved format. They stay as they are when a class or a field is renamed.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.gradients import Gradients
from skdgp._engine.kernels.categorical import Coregionalization, PerLevel
from skdgp._engine.kernels.embedding import Embedding
from skdgp._engine.kernels.output_warping import Logit, OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD, Projected, Trend
from skdgp._engine.layers.covariance import FixedTerms
from skdgp._engine.layers.network import Architecture
from skdgp._engine.posteriors.base import Inflation, Posterior
from skdgp._engine.posteriors.categorical import Categorical
from skdgp._engine.posteriors.censored import Bounds, Censored
from skdgp._engine.posteriors.classifier import (
    Failures,
    LocalClassifiers,
    NeighborVote,
    NetworkClassifier,
)
from skdgp._engine.posteriors.deep import BorrowedMeans, DeepPosterior
from skdgp._engine.posteriors.experts import ConstantPosterior, MixtureOfExperts
from skdgp._engine.posteriors.layered import Layered
from skdgp._engine.posteriors.mixture import Ensemble
from skdgp._engine.posteriors.model_error import ModelError, WithModelError
from skdgp._engine.posteriors.modes import TwoModes
from skdgp._engine.posteriors.multifidelity import LowFidelity, MultiFidelity, Residuals, Stage
from skdgp._engine.posteriors.nearest import NearestNeighborPosterior
from skdgp._engine.posteriors.noise_shapes import Contaminated, Counts, Gamma, Tukey
from skdgp._engine.posteriors.noisy import Noisy, Replicates, VarianceFunction
from skdgp._engine.posteriors.sparse import SparsePosterior
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.runs import Dataset
from skdgp._engine.support import Support

State = dict[str, Any]

KINDS: dict[str, Any] = {
    "stationary": StationaryPosterior,
    "exact": DeepPosterior,
    "borrowed means": BorrowedMeans,
    "inducing": SparsePosterior,
    "local": NearestNeighborPosterior,
    "level": ConstantPosterior,
    "mapped": Transformed,
    "model error": WithModelError,
    "censored": Censored,
    "ensemble": Ensemble,
    "gate": MixtureOfExperts,
    "voted": NeighborVote,
    "experts": LocalClassifiers,
    "networks": NetworkClassifier,
    "ladder": MultiFidelity,
    "categorical": Categorical,
    "noisy": Noisy,
    "modes": TwoModes,
}
TERMS = {"Joint": ARD, "Ridge": Projected, "Product": ANOVA, "Trend": Trend, "Own": PerLevel}
TAGS = {cls: tag for tag, cls in (KINDS | TERMS).items()}
# The saved names of each record's fields, in their order.
FIELDS: dict[type, str] = {
    ARD: "inputs isotropic",
    Projected: "inputs rank",
    ANOVA: "inputs",
    Trend: "inputs degree",
    PerLevel: "inputs column level",
    Coregionalization: "column count traits",
    OutputWarping: "power pole sign near far shift scale give carries_noise",
    Logit: "power pole sign near far shift scale give carries_noise width known",
    Gradients: "values tangents sources",
    Embedding: "tables n_inputs",
    Tukey: "skew tail",
    Gamma: "skewness",
    Contaminated: "share ratio",
    Counts: "origin step margin trials",
    VarianceFunction: "intercept columns starts widths coefficients",
    Failures: "latent sharpness low high",
    Architecture: "n_layers nu layer_type width alpha_mode alpha_value alpha_prior "
    "alpha_sharing heteroscedastic",
}


def saved_record(record: Any) -> Any:
    if record is None:
        return None
    values = (getattr(record, field.name) for field in fields(record))
    return dict(zip(FIELDS[type(record)].split(), values, strict=True))


def loaded_record(cls: type, state: State | None) -> Any:
    if state is None:
        return None
    pairs = zip(fields(cls), FIELDS[cls].split(), strict=True)
    return cls(**{field.name: state[name] for field, name in pairs if name in state})


def loaded_warping(state: State | None) -> Any:
    return loaded_record(Logit if state and "width" in state else OutputWarping, state)


def loaded_shape(state: State) -> Any:
    classes = Tukey, Gamma, Contaminated, Counts
    return next(loaded_record(c, state) for c in classes if state.keys() == {*FIELDS[c].split()})


def saved_kernel(kernel: Kernel) -> State:
    terms = [(TAGS[type(term)], saved_record(term), theta) for term, theta in kernel.terms.items()]
    levels = [(saved_record(own), theta) for own, theta in kernel.levels.items()]
    rest = {"log_noise": kernel.log_noise, "bent": dict(kernel.warped), "levels": levels}
    if kernel.log_gradient_noise:
        rest["log_gradient_noise"] = kernel.log_gradient_noise
    return {"nu": kernel.nu, "terms": terms} | rest


def loaded_kernel(state: State) -> Kernel:
    terms = {loaded_record(TERMS[tag], own): np.array(theta) for tag, own, theta in state["terms"]}
    levels = {loaded_record(Coregionalization, k): np.array(v) for k, v in state.get("levels", ())}
    noises = tuple(state.get("log_gradient_noise", ()))
    return Kernel(state["nu"], terms, state["log_noise"], state["bent"], levels, noises)


def _saved_stage(stage: Stage) -> State:
    numbers = {
        "level": stage.level,
        "weight": stage.weight,
        "carry": stage.carry,
        "gain": stage.gain,
    }
    return numbers | {"footing": tuple(stage.low), "model": saved(stage.model)}


def _contents(p: Posterior) -> State:
    match p:
        case StationaryPosterior():
            return {
                "runs": tuple(p.table[:3]),
                "form": saved_kernel(p.kernel),
                "stretch": tuple(p.inflation),
            } | ({"gradients": saved_record(p.table.gradients)} if p.table.gradients else {})
        case Layered():
            arrays = {name: as_array(value) for name, value in p.arrays.items()}
            return {
                "arrays": arrays,
                "architecture": saved_record(p.arch),
                "stretch": tuple(p.inflation),
            }
        case ConstantPosterior():
            return {"noise": p.noise}
        case Censored():
            return {"inner": saved(p.inner), "bounds": (p.bounds.low, p.bounds.high)}
        case WithModelError(error=e):
            refits = {"refits": [*map(saved, e.refits)], "weight": e.weight, "growth": e.growth}
            rest = {"support": e.support and e.support.state(), "noise_share": e.noise_share}
            return {"member": saved(Transformed(p.inner, p.mapping))} | refits | rest
        case Transformed(mapping=m):
            mapping = {
                "rows": m.rows,
                "rotation": m.rotation,
                "form": m.kernel and saved_kernel(m.kernel),
            }
            mapping |= {
                "transform": saved_record(m.transform),
                "embedding": saved_record(m.embedding),
            }
            return {"inner": saved(p.inner), "mapping": mapping}
        case Ensemble():
            return {
                "parts": [*map(saved, p.parts)],
                "weights": np.array(p.weights),
                "memory": p.memory,
            }
        case MixtureOfExperts():
            return {"latent": saved(p.gate), "sides": [*map(saved, p.parts)]}
        case NeighborVote():
            return {"inner": saved(p.inner), "runs": (p.index.X, p.signs, p.index.inverse_scale)}
        case LocalClassifiers():
            parts = {"coarse": saved(p.coarse), "parts": [*map(saved, p.parts)]}
            return parts | {"centres": p.centres, "metric": p.metric}
        case NetworkClassifier():
            return {"gp": saved(p.shown), "networks": p.networks, "box": p.box, "metric": p.metric}
        case MultiFidelity():
            return {
                "joint": saved(p.shared),
                "rungs": [*map(_saved_stage, p.stages)],
                "residuals": [[*own[:-1], saved(own.gp)] for own in p.residuals],
            }
        case Categorical():
            return {"inner": saved(p.inner), "factors": dict(p.factors), "noise": p.noise}
        case Noisy():
            noise = {"shape": saved_record(p.shape), "function": saved_record(p.function)}
            return noise | {"inner": saved(p.inner), "runs": p.replicates and tuple(p.replicates)}
        case TwoModes():
            return {"chance": saved(p.chance), "modes": [*map(saved, p.parts)]}
    raise TypeError(f"{type(p).__name__} has no saved form")


def saved(posterior: Posterior) -> State:
    return {"kind": TAGS[type(posterior)]} | _contents(posterior)


def saved_failures(failures: Failures) -> State:
    return saved_record(failures) | {"latent": failures.latent and saved(failures.latent)}


@dataclass(frozen=True)
class Loader:
    """What is needed beside a saved state."""

    n_inputs: int
    terms: FixedTerms | None = None
    device: torch.device | str = "cpu"

    def __call__(self, s: State) -> Any:
        cls = KINDS[s["kind"]]
        match s["kind"]:
            case "stationary":
                X, y, known_noise = map(np.array, s["runs"])
                gradients = loaded_record(Gradients, s.get("gradients"))
                gp = cls(loaded_kernel(s["form"]), Dataset(X, y, known_noise, None, gradients))
            case "level":
                return cls(s["noise"])
            case "censored":
                return cls(self(s["inner"]), Bounds(*s["bounds"]))
            case "model error":
                member, support = self(s["member"]), s["support"] and Support.restore(s["support"])
                refits: list[Any] = [*map(self, s["refits"])]
                error = ModelError(refits, s["weight"], support, s["noise_share"], s["growth"])
                return cls(member.inner, member.mapping, error)
            case "mapped":
                m = s["mapping"]
                inputs = m["form"] and loaded_kernel(m["form"]), m["rotation"]
                transform = loaded_warping(m["transform"])
                embedding = loaded_record(Embedding, m.get("embedding"))
                return cls(self(s["inner"]), Mapping(m["rows"], transform, *inputs, embedding))
            case "ensemble":
                return cls([*map(self, s["parts"])], s["weights"], s["memory"])
            case "gate":
                return cls(self(s["latent"]), [*map(self, s["sides"])])
            case "voted":
                return cls(self(s["inner"]), *s["runs"])
            case "experts":
                return cls(self(s["coarse"]), [*map(self, s["parts"])], s["centres"], s["metric"])
            case "networks":
                return cls(self(s["gp"]), s["networks"], s["box"], s["metric"])
            case "ladder":
                shared = self(s["joint"])
                stages = [self._stage(shared, own) for own in s["rungs"]]
                return cls(shared, stages, [*map(self._residuals, s.get("residuals", ()))])
            case "categorical":
                return cls(self(s["inner"]), s["factors"], s["noise"], self.n_inputs)
            case "noisy":
                shape = loaded_shape(s["shape"])
                function = loaded_record(VarianceFunction, s["function"])
                return cls(self(s["inner"]), shape, function, s["runs"] and Replicates(*s["runs"]))
            case "modes":
                return cls(self(s["chance"]), [*map(self, s["modes"])])
            case _:
                arrays = {name: as_tensor(own, self.device) for name, own in s["arrays"].items()}
                gp = cls(loaded_record(Architecture, s["architecture"]), arrays, self.terms)
        return gp.inflated(Inflation(*s["stretch"]))

    def _stage(self, shared: Posterior, s: State) -> Stage:
        low, model = LowFidelity(*s["footing"]), self(s["model"])
        return Stage(shared, s["level"], low, model, s["weight"], s["carry"], s["gain"])

    def _residuals(self, state: list[Any]) -> Residuals:
        column, level, nugget, gp = state
        return Residuals(column, level, nugget, self(gp))

    def failures(self, state: State) -> Failures:
        return loaded_record(
            Failures, state | {"latent": state["latent"] and self(state["latent"])}
        )
