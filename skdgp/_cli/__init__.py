"""The command ``skdgp``. Nothing heavy is imported until the arguments have been understood."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module

from skdgp._cli import terminal
from skdgp._cli.arguments import parsed
from skdgp._cli.checks import check_paths, require_extras


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its status."""

    def work() -> None:
        if args := parsed(sys.argv[1:] if argv is None else argv):
            check_paths(args)
            require_extras(args)
            import_module(f"{__name__}.{args.command}").run(args)

    return terminal.status_of(work)
