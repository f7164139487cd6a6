"""``python -m skdgp``, which is the command ``skdgp``."""

from skdgp._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
