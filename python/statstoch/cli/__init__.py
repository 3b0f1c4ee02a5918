"""The `statstoch` command."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"statstoch: warning: {message}", file=sys.stderr)
        try:
            # Commands are imported late, so that --help does not wait for torch.
            command = getattr(import_module(f".{arguments.module}", __name__), arguments.command)
            import_module(".options", __name__).apply_threads(arguments)
            return command(arguments) or 0
        except KeyboardInterrupt:
            print("statstoch: interrupted. If it has a work folder, the same command resumes.", file=sys.stderr)
            return 130
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
            if arguments.traceback:
                raise
            print(f"statstoch: error: {error}", file=sys.stderr)
            return 1
