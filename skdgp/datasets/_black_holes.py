"""The runs of a binary black hole simulator that ship with the package."""

import gzip
from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch


def load_black_holes(
    *, return_X_y: bool = False, as_frame: bool = False
) -> Bunch | tuple[Any, Any]:
    """Load 10,000 runs of a simulator of binary black hole formation.

    The 11 inputs describe two stars and their supernova kicks. The output is the chirp mass of
    the pair of black holes that they form, or 0 if they form none, so it has cliffs. The
    simulator is COSMIC; ``DESCR`` gives the units, the design and the settings.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` in place of a Bunch.
    as_frame : bool, default=False
        Give the data as a pandas DataFrame and the target as a Series.

    Returns
    -------
    :class:`~sklearn.utils.Bunch` or tuple
        ``(data, target)`` if ``return_X_y``, otherwise a Bunch of:

        data : ndarray or DataFrame of shape (10000, 11)
            The inputs. The stars' separation is given as its log10.
        target : ndarray or Series of shape (10000,)
            The chirp mass, in solar masses.
        feature_names : list of str
            The names of the inputs.
        target_names : list of str
            The name of the output.
        frame : DataFrame of shape (10000, 12) or None
            The inputs and the output together, if ``as_frame``.
        DESCR : str
            The full description.

    Examples
    --------
    >>> from skdgp.datasets import load_black_holes
    >>> runs = load_black_holes()
    >>> runs.data.shape
    (10000, 11)
    >>> runs.feature_names[:3]
    ['m1', 'm2', 'log10_a_au']
    """
    for name, flag in [("return_X_y", return_X_y), ("as_frame", as_frame)]:
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")

    folder = files("skdgp.datasets")
    header, *rows = gzip.decompress((folder / "black_holes.csv.gz").read_bytes()).splitlines()
    columns = header.decode().split(",")
    table = np.loadtxt(rows, delimiter=",")

    # The separation spans five decades, and the design is uniform in its logarithm.
    separation = columns.index("a_au")
    table[:, separation] = np.log10(table[:, separation])
    columns[separation] = "log10_a_au"

    if as_frame:
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("as_frame=True needs pandas: run `pip install pandas`.") from error
        frame = pd.DataFrame(table, columns=columns)
        data, target = frame[columns[:-1]].copy(), frame[columns[-1]].copy()
    else:
        frame, data, target = None, table[:, :-1].copy(), table[:, -1].copy()

    if return_X_y:
        return data, target
    return Bunch(
        data=data,
        target=target,
        feature_names=columns[:-1],
        target_names=columns[-1:],
        frame=frame,
        DESCR=(folder / "black_holes.rst").read_text(encoding="utf-8"),
    )
