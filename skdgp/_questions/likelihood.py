"""How well rows of inputs explain a measurement, with the emulator's error counted in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp
from sklearn.utils import _safe_indexing

from skdgp._engine.backend.blocks import JOINT_ROWS, diagonal_blocks, whole_groups
from skdgp._engine.fields import likelihood as fields
from skdgp._engine.fields.basis import BLOCK_ELEMENTS
from skdgp._engine.fields.likelihood import Terms
from skdgp._engine.fields.policy import FIELDS
from skdgp._engine.fields.tails import RowScale
from skdgp._engine.solvers.cholesky import LOG_2PI
from skdgp._estimator.categories import some
from skdgp._estimator.description import describe
from skdgp._estimator.labels import labelled
from skdgp._estimator.scaling import FARTHEST
from skdgp._field.model import Field
from skdgp._field.outputs import label
from skdgp._predictive import predict_joint, require_option
from skdgp._questions.factors import FactorTerms, SharingFactorTerms
from skdgp._questions.measurement import Measurement, measurement

ROUNDING = 1e-10  # of an eigenvalue of a correlation matrix


def measured(regressor: Any, X: Any, *given: Any) -> Measurement:
    """``observed``, its two stds and any ``noise_cov``, checked. X is some of the model's rows."""
    require_option(regressor, "return_std")
    own = describe(regressor)
    names, name = own.output_names, own.series_name
    if isinstance(name, str) and any(name in labelled(part)[0] for part in given):
        names = np.array([name], dtype=object)  # any other labels are the experiments'
    shape = np.shape(regressor.predict(_taken(X, [0])))[1:] if own.shape is None else own.shape
    found = measurement(given, shape, names)
    blank = np.isnan(own.low_rank[0].outputs.shift) if own.low_rank else False
    if len(bad := np.flatnonzero(blank & ~np.isnan(found.values).all(0))):
        listed = some([label(names, shape, j) for j in bad[:6]], len(bad))
        raise ValueError(f"No run has a value for the outputs {listed}. Make them NaN in observed.")
    return found


def _taken(X: Any, rows: Any) -> Any:
    return _safe_indexing(X, np.asarray(rows))


def _standard(errors: ndarray, std: ndarray) -> ndarray:
    with np.errstate(over="ignore"):
        return np.nan_to_num(errors / std).clip(-FARTHEST, FARTHEST)


def _moments(regressor: Any, X: Any) -> list[ndarray]:
    """Two arrays (n, outputs)."""
    return [np.reshape(own, (len(own), -1)) for own in regressor.predict(X, return_std=True)]


def _row_scale(regressor: Any) -> RowScale:
    """A field's own, if it has learnt one. Otherwise ν is the prior's mode, or infinite."""
    own = describe(regressor)
    if own.low_rank and not own.low_rank[0].row_scale.is_normal:
        return own.low_rank[0].row_scale
    return RowScale(FIELDS.tails[0]) if own.heavy_tails else RowScale()


class _FieldTerms:
    """Under a field's low-rank error covariance, with one experiment at each setting."""

    def __init__(self, field: Field, rows: Callable[[Any], Any], given: Measurement) -> None:
        self.field, self.rows = field, rows
        (values, std, *_), (shift, scale, varying), covariance = (
            given,
            field.outputs,
            field.covariance,
        )
        joint, usual = fields.n_joint(covariance, len(values)), field.rest.usual_variance
        self.experiments = [
            fields.Experiment(covariance, (z - shift)[varying] / scale, own / scale, usual, joint)
            for z, own in zip(values, std[:, varying], strict=True)
        ]
        self.usual = np.full(joint, usual**0.5)
        self.usual[: len(field.components)] = field.usual_stds()
        # The variance of imputations is no left-out error, and is taken at its word.
        self.imputed = np.isin(range(joint), range(len(field.components), covariance.n_components))
        self.shrinkage = (
            ~self.imputed * FIELDS.shrunk_runs / (FIELDS.shrunk_runs + len(field.rest.X))
        )
        cost = len(self.experiments[0].values) * (4 * joint + len(field.x_scale) + 1)
        self.block_rows = JOINT_ROWS if len(values) > 1 else 4 * BLOCK_ELEMENTS // cost
        known, constant = ~np.isnan(values), ~np.isin(range(len(shift)), varying)
        logs = np.log(std[known & constant]).sum() + known[:, varying].sum(0) @ np.log(scale)
        self.fixed = np.sum(_standard(values - shift, std)[known & constant] ** 2), 2 * logs
        self.sharing: fields.SharingExperiments | None = None

    def share(self, given: Measurement, settings: ndarray) -> None:
        """Take the values as they were before repeats were merged, with their covariance."""
        (shift, scale, varying), own = self.field.outputs, self.field.covariance
        (experiment, output), k, joint = (
            np.nonzero(~np.isnan(given.values)),
            own.n_components,
            len(self.usual),
        )
        usual, place = self.field.rest.usual_variance, np.zeros(len(shift), dtype=int)
        place[varying] = range(len(varying))
        j, setting = place[output], settings[experiment]
        size = np.isin(output, varying) * scale[j]
        means, size = own.W[:, j] * size, size * own.inflation[j]
        errors = np.vstack([own.W[:k, j], own.rest @ own.W[k:, j]]) * size
        same = (setting[:, None] == setting) & (output[:, None] == output)
        D = given.covariance + same * (usual * own.truncation[j] + fields.FINEST**2) * size**2
        W = [means, errors[:joint], usual**0.5 * errors[joint:]]
        values, G = given.values[experiment, output] - shift[output], len(self.experiments)
        self.sharing, self.fixed = fields.SharingExperiments(values, D, setting, W, G), (0.0, 0.0)

    def __call__(self, X: Any, squares: ndarray) -> Terms:
        field, rows, G = self.field, self.rows(X), len(self.experiments)
        means, stds, rest, slopes = (
            own.reshape(len(own) // G, G, *own.shape[1:])
            for own in (*field.coefficients(rows), field.slopes(rows))
        )
        alone = np.ones((len(means), 1, 1))
        roots = field.correlation_roots(rows, G) if G > 1 else [alone, alone]
        stds = np.dstack([stds, rest[..., None].repeat(len(self.usual) - stds.shape[2], 2)])
        errors = fields.Errors(means, stds, np.where(self.imputed, stds, self.usual), slopes, roots)
        found = fields.terms(
            field.covariance, self.experiments, errors, self.shrinkage, squares, self.sharing
        )
        return found.plus(*self.fixed)


class _IndependentTerms:
    """Of one experiment, whose targets are independent at a given scale."""

    def __init__(self, regressor: Any, given: Measurement) -> None:
        self.regressor, self.given = regressor, given
        self.block_rows = 4 * BLOCK_ELEMENTS // given.values.size

    def __call__(self, X: Any, squares: ndarray) -> Terms:
        known = ~np.isnan(self.given.values[0])
        values, noise, mean, own = (
            a[:, known] for a in (*self.given[:2], *_moments(self.regressor, X))
        )
        std = np.hypot(own, noise)
        found = Terms.of(_standard(values - mean, std) ** 2, (own / std) ** 2, squares)
        return found.plus(np.zeros(()), 2 * np.log(std).sum(1))


class _JointTerms:
    """The targets are independent, and each is correlated between the experiments.

    Repeats at one setting share the emulator's error but not its noise, which joins their own.
    """

    block_rows = JOINT_ROWS

    def __init__(self, regressor: Any, given: Measurement, settings: ndarray) -> None:
        require_option(regressor, "return_cov")
        self.regressor, self.given, self.settings = regressor, given, settings

    def __call__(self, X: Any, squares: ndarray) -> Terms:
        G = int(self.settings.max()) + 1
        mean, C, noise = predict_joint(self.regressor, X, split_noise=len(self.settings) > G)
        C = np.moveaxis(diagonal_blocks(C, G), -1, 1)  # (n, targets, G, G)
        mean, noise = (own.reshape(len(C), G, -1) for own in (mean, noise))
        stds = np.hypot(self.given.std, np.sqrt(noise)[:, self.settings])
        (values, noise, *_), *lost = self.given._replace(std=stds).merged(self.settings)
        known, own = ~np.isnan(values[0].T), np.sqrt(C.diagonal(0, 2, 3).clip(min=0))
        std = np.where(known, np.hypot(own, noise.swapaxes(1, 2)), np.inf)
        R, z = (
            C / std[..., None] / std[..., None, :],
            _standard((values - mean).swapaxes(1, 2), std),
        )
        found = _dense_terms(z, R, np.eye(G) * (1 - (own / std) ** 2)[..., None], squares)
        return found.plus(np.zeros(()), 2 * np.log(std[:, known]).sum(1)).plus(*lost)


def _dense_terms(z: ndarray, R: ndarray, rest: ndarray, squares: ndarray) -> Terms:
    """Of independent blocks z (n, blocks, m), with the correlation R + rest. Only R is scaled."""
    sizes, axes = np.linalg.eigh(R + rest)
    sizes = sizes.clip(min=ROUNDING)
    white, shares = axes / np.sqrt(sizes)[..., None, :], np.zeros_like(sizes)
    if len(squares) > 1:  # turn to axes along which the emulator's part is independent too
        shares, turn = np.linalg.eigh(white.swapaxes(2, 3) @ R @ white)
        white = white @ turn
    z = (z[..., None, :] @ white).reshape(len(z), -1)
    found = Terms.of(z * z, shares.reshape(len(z), -1).clip(0, 1), squares)
    return found.plus(np.zeros(()), np.log(sizes).sum((1, 2)))


class _SharingTerms:
    """As ``_JointTerms``, for measured values that share errors. Each row costs their cube."""

    def __init__(self, regressor: Any, given: Measurement, settings: ndarray) -> None:
        require_option(regressor, "return_cov")
        self.regressor, self.given, self.settings = regressor, given, settings
        self.D = np.asarray(given.covariance)
        self.block_rows = min(JOINT_ROWS, BLOCK_ELEMENTS // self.D.size)

    def __call__(self, X: Any, squares: ndarray) -> Terms:
        G, (experiment, target) = (
            int(self.settings.max()) + 1,
            np.nonzero(~np.isnan(self.given.values)),
        )
        mean, C, noise = predict_joint(self.regressor, X, split_noise=len(self.settings) > G)
        at = self.settings[experiment]
        mean, noise = (own.reshape(len(own) // G, G, -1)[:, at, target] for own in (mean, noise))
        C = diagonal_blocks(C, G)[:, at[:, None], at, target] * (target[:, None] == target)
        D = self.D + noise[..., None] * np.eye(len(at))
        std = np.sqrt(C.diagonal(0, 1, 2).clip(min=0) + D.diagonal(0, 1, 2)).clip(min=1e-150)
        R, rest = (own / std[..., None] / std[:, None] for own in (C, D))
        z = _standard(self.given.values[experiment, target] - mean, std)
        found = _dense_terms(z[:, None], R[:, None], rest[:, None], squares)
        return found.plus(np.zeros(()), 2 * np.log(std).sum(1))


class Likelihood:
    """Of experiments at G settings. Its X has G rows in turn for each choice of the unknowns.

    It is Σ w(t) N(observed; mean, t · the emulator's covariance + the noise's), over the nodes t of
    one scale that all values share.
    """

    _terms: Any  # one of the classes above, or for a distilled field one from ``factors``

    def __init__(self, regressor: Any, given: Measurement, settings: ndarray) -> None:
        self.regressor, self.given, self.settings = regressor, given, settings
        self.n_settings, self.count = int(settings.max()) + 1, int(np.isfinite(given.values).sum())
        self.squares, self.log_weights = _row_scale(regressor).nodes()
        low_rank, self.lost = describe(regressor).low_rank, [np.zeros(())] * 2
        factors = describe(regressor).factors
        if given.covariance is not None:
            if low_rank and len(low_rank[0].outputs.varying):
                self._terms = _FieldTerms(*low_rank, given.merged(settings)[0])
                self._terms.share(given, settings)
            elif low_rank:
                raise ValueError("Every output of this field is constant, so no input explains it.")
            elif factors:
                self._terms = SharingFactorTerms(*factors, given, settings)
            else:
                self._terms = _SharingTerms(regressor, given, settings)
            return
        if low_rank or factors or not np.any(getattr(regressor, "noise_level_", True)):
            given, *self.lost = given.merged(settings)  # as repeats share all the emulator's error
            settings = np.arange(self.n_settings)
        if low_rank:
            self._terms = _FieldTerms(*low_rank, given)
        elif factors:
            self._terms = FactorTerms(*factors, given)
        elif len(settings) > 1:
            self._terms = _JointTerms(regressor, given, settings)
        else:
            self._terms = _IndependentTerms(regressor, given)

    def terms(self, X: Any) -> Terms:
        pieces = whole_groups(np.shape(X)[0], self.n_settings, self._terms.block_rows)
        found = [self._terms(_taken(X, rows), self.squares) for rows in pieces]
        return Terms(*np.concatenate(found, 1)).plus(*self.lost)

    def _by_node(self, terms: Terms) -> ndarray:
        return self.log_weights - 0.5 * (terms.misfit + terms.log_determinant)

    def misfits(self, X: Any) -> tuple[float, float]:
        """The least χ² of these rows, with the errors as stated and at their likeliest scale."""
        terms = self.terms(X)
        scaled = np.take_along_axis(terms.misfit, self._by_node(terms).argmax(1)[:, None], 1)
        return float(terms.misfit[:, 0].min()), float(scaled.min())

    def log_density(self, X: Any) -> ndarray:
        return np.asarray(logsumexp(self._by_node(self.terms(X)), 1) - 0.5 * self.count * LOG_2PI)


def largest_z(regressor: Any, X: Any, given: Measurement, settings: ndarray) -> ndarray:
    """The greatest normal score of any experiment and output, for X as ``Likelihood`` takes it."""
    size, scale, found = int(settings.max()) + 1, _row_scale(regressor), []
    for rows in whole_groups(np.shape(X)[0], size, BLOCK_ELEMENTS // given.values.size):
        moments = _moments(regressor, _taken(X, rows))
        mean, std = (own.reshape(len(rows) // size, size, -1)[:, settings] for own in moments)
        total = np.hypot(std, given.std)
        z, shares = np.abs(_standard(given.values - mean, total)), np.nan_to_num(std / total) ** 2
        found.append(scale.largest_score(z.reshape(len(z), -1), shares.reshape(len(z), -1)))
    return np.concatenate(found)
