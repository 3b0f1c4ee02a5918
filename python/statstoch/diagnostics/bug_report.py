"""What `selftest` prints: a line for each check, and a summary that can be pasted into a bug report."""

import platform
import sys
from collections.abc import Sequence

from .. import __version__
from ..kernels import backend
from .selftest import Check


def describe_check(check: Check) -> str:
    outcome = check.failure or f"error {check.error:.1e}, at most {check.tolerance:.0e}"
    return f"{'ok  ' if check.passed else 'FAIL'} {check.name}: {outcome}"


def bug_report(device: str, checks: Sequence[Check]) -> str:
    """It holds no paths and no names of machines or users."""
    info = backend.backend_info()
    libraries = [name for name in ("numpy", "scipy", "xarray", "torch", "cupy") if sys.modules.get(name)]
    lines = [
        f"statstoch {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        ", ".join(f"{name} {sys.modules[name].__version__}" for name in libraries),
        f"CPU: {info['instruction_set']}, {info['threads']} threads",
        f"CUDA: {info['cuda']['reason'] or _describe_gpus()}",
    ]
    failed = [check for check in checks if not check.passed]
    lines += map(describe_check, failed)
    lines.append(f"{len(failed)} of {len(checks)} checks failed" if failed else "All checks passed")
    return "\n".join(["```text", *lines]) + f" on {device}.\n```"


def _describe_gpus() -> str:
    module = backend.cuda()
    chips = ", ".join(f"sm_{module.capability(index)}" for index in range(module.device_count()))
    return f"{chips}; built for {module.architectures}"
