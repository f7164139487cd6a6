"""Judging a fitted emulator by cross-validation, in plain words and as one HTML page.

``assess`` refits the model in folds, and needs no matplotlib. ``html`` lays the result out.
"""

from skdgp._report.assessment import Assessment, assess
from skdgp._report.page import html

__all__ = ["Assessment", "assess", "html"]
