"""The progress bar."""

from __future__ import annotations

import sys
import time

WIDTH = 20


class ProgressBar:
    """One line on standard error, rewritten as a training stage advances."""

    def __init__(self, label: str, first_step: int) -> None:
        self.label, self.first_step, self.began = label, first_step, time.monotonic()

    def show(self, step: int, total: int, score: str, alpha: float | None) -> None:
        pace = (time.monotonic() - self.began) / max(step - self.first_step, 1)
        minutes, seconds = divmod(round(pace * (total - step)), 60)
        bar = ("#" * (WIDTH * step // total)).ljust(WIDTH, ".")
        fields = [f"{self.label} [{bar}] {step}/{total}", score]
        if alpha is not None:
            fields.append(f"alpha {alpha:.2f}")
        fields.append(f"{minutes}:{seconds:02d} left")
        print("\r" + "  ".join(fields), end="   ", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr)
