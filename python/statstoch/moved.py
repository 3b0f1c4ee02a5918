"""Former names of modules. Pickles of earlier releases look for their classes under these."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    "disk": "base",
    "disk.access": "base.disk",
    "experiments.learning": "autolearn.learn",
    "experiments.verdict": "autolearn.report",
    "kernels.checks": "base.checks",
    "surrogate.starts": "surrogate.initial",
    "surrogate.unresolved": "surrogate.coverage",
    "systems.axes": "decoding.axes",
}
_PREFIX = f"{__package__}."


class _Redirection:
    """An import hook, since importing the new modules beforehand would load torch."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _NEW_NAMES:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new_name = _NEW_NAMES[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = import_module(_PREFIX + new_name)


def redirect_former_names() -> None:
    sys.meta_path.insert(0, _Redirection())
