"""``skdgp export``."""

from __future__ import annotations

from argparse import Namespace

from skdgp._cli.checks import writing
from skdgp._cli.models import load_model
from skdgp._cli.terminal import progress, say
from skdgp._estimator.description import describe
from skdgp.export import DistilledRegressor, distill, to_onnx


def run(args: Namespace) -> None:
    model = load_model(args.model)
    if args.distill and not isinstance(model, DistilledRegressor):
        say("Distilling the model...")
        with progress():
            model = distill(model, verbose=1, random_state=args.seed)
        say(f"The network differs from the model by {model.fidelity_:.2%} of the output's std.")
    say("Exporting, and checking the file's predictions...")
    with writing(args.onnx):
        to_onnx(model, args.onnx)
    names = getattr(model, "feature_names_in_", ())
    order = f" Its input X has the columns {', '.join(names)}." if len(names) else ""
    coded = " A category is given as its position, from 0, in the metadata's input_levels."
    say(f"Saved {args.onnx}.{order}{coded * bool(describe(model).levels)}")
