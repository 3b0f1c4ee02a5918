"""safetensors files with a kind, a format version and JSON contents in their metadata."""

import json
from collections.abc import Mapping
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from ..base.disk import FileFormatError, reading, require_size, require_version, write_atomically
from ..base.types import PathLike
from ..version import __version__

FORMAT_VERSIONS = {"model": 4, "checkpoint": 1}


def write_tensors(
    path: PathLike, kind: str, groups: Mapping[str, Mapping[str, Tensor]], contents: Mapping[str, Any], overwrite: bool
) -> None:
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous().clone()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    metadata = {key: json.dumps(value) for key, value in contents.items()}
    metadata |= {"kind": kind, "format_version": str(FORMAT_VERSIONS[kind]), "statstoch_version": __version__}
    write_atomically(path, safetensors.torch.save(tensors, metadata), overwrite)


def read_tensors(path: PathLike, kind: str) -> tuple[dict[str, dict[str, Tensor]], dict[str, Any]]:
    with reading(path, f"a statstoch {kind}") as path:
        require_size(path, path.stat().st_size)
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("kind") != kind:
                raise FileFormatError(
                    f"{path}: it holds {metadata.get('kind', 'other tensors')}, not a statstoch {kind}."
                )
            require_version(path, metadata["format_version"], FORMAT_VERSIONS[kind])
            groups: dict[str, dict[str, Tensor]] = {}
            for key in file.keys():  # noqa: SIM118 (the file is not iterable)
                group, name = key.split("/", 1)
                groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
        plain = ("kind", "format_version", "statstoch_version")
        return groups, {key: json.loads(value) for key, value in metadata.items() if key not in plain}
