"""The page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from skdgp._report.assessment import Assessment, Progress


def html(
    assessment: Assessment,
    *,
    title: str,
    notes: Sequence[str] = (),
    row_labels: Sequence[Any] | None = None,
    units: Mapping[Any, str] | None = None,
    progress: Progress | None = None,
) -> str:
    """The whole report."""
    body = escape("\n\n".join([assessment.summary(), *notes]))
    return f'<!DOCTYPE html><meta charset="utf-8"><title>{escape(title)}</title><pre>{body}</pre>'
