"""Simulators for other processes, which need import nothing heavy to run them."""

import os
import time
from pathlib import Path

SPACE = {"a": (0.0, 1.0), "b": (-1.0, 1.0)}


def bowl(inputs):
    return (inputs["a"] - 0.3) ** 2 + inputs["b"] ** 2


def uneven(inputs):
    time.sleep(0.05 * inputs["a"])
    if inputs["b"] > 0.5:
        raise ArithmeticError("diverged")
    return {"cost": bowl(inputs), "process": os.getpid()}


def dying(inputs):
    return os._exit(1) if inputs["b"] > 0.5 else bowl(inputs)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
