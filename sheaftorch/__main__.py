"""`python -m sheaftorch`, which is also how `torchrun` starts the trainer."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
