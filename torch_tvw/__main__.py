"""`python -m torch_tvw`, which is the form of `tvw` that torchrun starts."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
