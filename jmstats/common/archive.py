"""Write a zip archive whole or not at all."""

from __future__ import annotations

import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jmstats.errors import JointModelError


def as_npy(array: Any) -> bytes:
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return buffer.getvalue()


def write_archive(path: str | os.PathLike[str], members: Mapping[str, bytes]) -> None:
    """Write an uncompressed zip archive beside `path`, and then rename it."""
    target = Path(os.path.realpath(as_path(path)))  # through a link, not over it
    partial = target.parent / f".jmstats-{uuid.uuid4().hex}.tmp"
    try:
        with open(partial, "xb") as file:
            if target.is_file():
                shutil.copymode(target, partial)
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in members.items():
                    # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
                    archive.writestr(zipfile.ZipInfo(name), content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise JointModelError(f"path must be a file name or a Path, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))
