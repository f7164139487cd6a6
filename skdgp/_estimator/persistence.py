"""The saved form of an estimator: plain arrays and numbers, under a format version."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from skdgp._estimator.knowledge import (
    NO_KNOWLEDGE,
    with_restored_knowledge,
    with_saved_knowledge,
)
from skdgp._estimator.migrations import MIGRATIONS

FORMAT_VERSION = 3
VERSION_KEY = "_skdgp_format_version"
PATH_KEY = "_checkpoint_is_path"


def saved(state: dict[str, Any]) -> dict[str, Any]:
    state = with_saved_knowledge(state) | {VERSION_KEY: FORMAT_VERSION}
    if isinstance(state.get("checkpoint"), os.PathLike):  # its class may not exist where it opens
        state |= {"checkpoint": os.fsdecode(state["checkpoint"]), PATH_KEY: True}
    if "_targets" in state:
        state["_targets"] = [target.state() for target in state["_targets"]]
        if state["conditioning_"] == "inducing":  # whose size must not grow with the runs
            state["_runs"] = None
    return state


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Either estimator's saved state in the present format, without its version."""
    state = dict(state)
    version = state.pop(VERSION_KEY)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version}, by a newer skdgp. This release "
            f"reads versions up to {FORMAT_VERSION}. Upgrade skdgp to open it."
        )
    for older in range(version, FORMAT_VERSION):
        state = MIGRATIONS[older](state)
    return with_restored_knowledge(state)


def restored(state: dict[str, Any]) -> dict[str, Any]:
    from skdgp._estimator.settings import device_problem  # these import torch
    from skdgp._estimator.target import Target

    state = migrated(state)
    if state.pop(PATH_KEY, False):
        state["checkpoint"] = Path(state["checkpoint"])
    if "_targets" in state:
        state.setdefault("outliers_", np.zeros(0, dtype=int))
        device = "cpu" if device_problem(state["device"]) else state["device"]
        state["_targets"] = [Target.restore(target, device) for target in state["_targets"]]
        own = state.get("_knowledge", NO_KNOWLEDGE)
        state["_targets"] = own.given_to(state["_targets"])
    return state
