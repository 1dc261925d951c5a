"""Saved fits: a zip archive of one JSON document and plain arrays (see docs/saved-fits.md)."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import os
import re
import zipfile
from collections.abc import Mapping
from types import UnionType
from typing import Any, BinaryIO, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from jmstats.common.archive import as_npy, as_path, write_archive
from jmstats.common.limits import Limit, check_memory
from jmstats.errors import JointModelError
from jmstats.inference.record import FitRecord
from jmstats.results.consistency import check_fit
from jmstats.tables.specification import FORMAT_1, FORMAT_2, Specification

FORMAT = "jmstats-fit"
VERSION = 3
_DOCUMENT = "fit.json"
_MEMBERS = Limit(10_000, "members")
_DOCUMENT_SIZE = Limit(64, "MB")
_VALUES = Limit(2_000_000, "values")
_NESTING = Limit(50, "levels of nesting")
# These leave room for an archive that was compressed by hand.
_SMALL, _LARGEST_RATIO = 50 * 2**20, 4
_TEXT = re.compile(rb'"[^"]*"')
_AS_SAVED = "Pass a file as a fit's save() wrote it."
_MALFORMED = ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError
_NOT_FINITE = ("nan", "inf", "-inf")


def write_fit(path: str | os.PathLike[str], spec: Specification, record: FitRecord) -> None:
    """Write a fit to `path`. A failure leaves whatever was there untouched."""
    arrays: dict[str, bytes] = {}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "specification": _encode(spec.to_dict(), arrays),
        "record": _encode(record, arrays),
    }
    text = json.dumps(document, indent=1, allow_nan=False).encode()
    # Learn now, while the fit is still in memory, if it could not be read back.
    _check_document(text, "The fit", "Use fewer strata or levels, or pickle it.")
    try:
        check_fit(spec, _decode(document["record"], FitRecord, dict(arrays), "record"))
    except ValueError as error:
        raise JointModelError(f"This fit cannot be saved, as {error}. Fit it again.") from error
    write_archive(path, {_DOCUMENT: text, **arrays})


def read_fit(
    path: str | os.PathLike[str], context: Mapping[str, Any] | None = None
) -> tuple[Specification, FitRecord]:
    """Read and check a fit. Its formulas may call only the package's transforms and `context`."""
    name = repr(str(as_path(path)))
    with open(as_path(path), "rb") as file:
        document, members = _open(file, name)
    try:
        record = _decode(document["record"], FitRecord, members, "record")
        saved = _decode(document["specification"], Any, members, "specification")
        saved = FORMAT_1 | saved if document["version"] == 1 else saved
        saved = FORMAT_2 | saved if document["version"] <= 2 else saved
        spec = Specification.from_dict(saved, context)
        check_fit(spec, record)
        if not all(len(baseline.time) for baseline in record.baselines):
            raise ValueError("a cause has no event times")
    except JointModelError as error:
        raise JointModelError(f"Cannot load {name}. {error}") from error
    except _MALFORMED as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise _damaged(name, problem) from error
    return spec, record


def _damaged(name: str, problem: str) -> JointModelError:
    return JointModelError(
        f"{name} is truncated or corrupt ({problem}). Copy the file or save the fit again."
    )


def _open(file: BinaryIO, name: str) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The document and the members of an intact archive that this release can read."""
    foreign = JointModelError(
        f"{name} is not a saved jmstats fit. Pass a file that a fit's save() wrote."
    )
    start, size = file.read(4), file.seek(0, os.SEEK_END)
    if not b"PK\x03\x04".startswith(start):
        raise foreign
    try:
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise foreign
            members = _unpack(archive, size, name)
        _check_document(members[_DOCUMENT], name, _AS_SAVED)
        document = json.loads(members[_DOCUMENT])
    except JointModelError:
        raise
    except Exception as error:  # zipfile and its codecs raise a dozen types on a damaged header
        raise _damaged(name, str(error) or type(error).__name__) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(name, f"its format version is {version!r}")
    if version > VERSION:
        raise JointModelError(
            f"{name} was saved by a newer jmstats, in format {version}; this release reads up to "
            f"format {VERSION}. Upgrade jmstats."
        )
    return document, members


def _unpack(archive: zipfile.ZipFile, size: int, name: str) -> dict[str, bytes]:
    """Read the members of an archive of `size` bytes, if they are not too large."""
    listed = archive.infolist()
    _MEMBERS.check(len(listed), f"{name} has", _AS_SAVED)
    megabytes = archive.getinfo(_DOCUMENT).file_size >> 20
    _DOCUMENT_SIZE.check(megabytes, f"{name} has a document of", _AS_SAVED)
    total = sum(member.file_size for member in listed)
    if total > max(_SMALL, _LARGEST_RATIO * size):
        raise ValueError(f"it would unpack to {total >> 20:,} MB, far more than its own size")
    check_memory(total / 8, f"Loading {name}", "Use a larger machine.")
    members = {}
    for member in listed:
        # Other methods, and a read without a length, unpack more than the header admits.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is compressed by another method than deflate")
        with archive.open(member) as file:
            members[member.filename] = file.read(member.file_size + 1)
    return members


def _check_document(text: bytes, name: str, remedy: str) -> None:
    """Refuse JSON that is too large or too deep, before it is parsed."""
    _DOCUMENT_SIZE.check(len(text) >> 20, f"{name} has a document of", remedy)
    _VALUES.check(max(sum(map(text.count, b",[{")), text.count(b'"') // 4), f"{name} has", remedy)
    bare = _TEXT.sub(b"", text.replace(b"\\\\", b"").replace(b'\\"', b""))
    brackets = bare.translate(None, bytes(set(range(256)) - set(b"[]{}")))[: 2 * _VALUES.most]
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    depth = np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0)
    _NESTING.check(depth, f"{name} has", remedy)


def _encode(value: Any, arrays: dict[str, bytes]) -> Any:
    """Turn `value` into strict JSON, moving its arrays to `arrays`."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = as_npy(value)
        return {"$array": name}
    if isinstance(value, Mapping):
        return {key: _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return value


def _decode(value: Any, kind: Any, members: dict[str, bytes], where: str) -> Any:
    """Rebuild a value of the annotated type `kind`. The file never chooses a class."""
    if isinstance(value, dict) and len(value) == 1:
        if value.get("$float") in _NOT_FINITE:
            value = float(value["$float"])
        elif "$array" in value:
            value = _read_array(members, value["$array"])
    origin, arguments = get_origin(kind), get_args(kind)

    if origin in (Union, UnionType):
        # The exact type first, so that an int among floats stays an int.
        for option in sorted(arguments, key=lambda option: option is not type(value)):
            try:
                return _decode(value, option, members, where)
            except TypeError:
                continue
    elif isinstance(kind, type) and dataclasses.is_dataclass(kind):
        if isinstance(value, dict):
            hints = get_type_hints(kind)
            fields = {
                name: _decode(value[name], hints[name], members, f"{where}.{name}")
                for name in hints.keys() & value.keys()
            }
            return kind(**fields)
    elif isinstance(value, dict) and (origin is dict or kind is Any):
        inner = arguments[1] if arguments else Any
        return {key: _decode(item, inner, members, f"{where}.{key}") for key, item in value.items()}
    elif isinstance(value, list) and (origin in (list, tuple) or kind is Any):
        is_fixed = origin is tuple and arguments[-1] is not Ellipsis
        kinds = arguments if is_fixed else (arguments or (Any,))[:1] * len(value)
        if len(kinds) == len(value):
            items = (_decode(*pair, members, where) for pair in zip(value, kinds, strict=True))
            return (origin or list)(items)
    elif isinstance(value, np.ndarray) and kind is not Any:
        scalar = _scalar_type(kind)
        if scalar is not None and np.issubdtype(value.dtype, scalar):
            return value
    elif kind is Any or type(value) is kind or (origin is Literal and value in arguments):
        return value
    elif kind is float and type(value) is int:
        return float(value)
    raise TypeError(f"{where} has the wrong type")


def _scalar_type(kind: Any) -> Any:
    """np.floating for `Floats`, and so on; None for what is not an array type."""
    origin = get_origin(kind) or kind
    if isinstance(origin, type) and issubclass(origin, np.generic):
        return origin
    is_array = origin in (np.ndarray, np.dtype) or getattr(origin, "__name__", "") == "NDArray"
    return _scalar_type(get_args(kind)[-1]) if is_array else None


def _read_array(members: dict[str, Any], name: str) -> np.ndarray:
    """Give an array of 64-bit numbers, which is read once however often the document names it."""
    if isinstance(content := members[name], np.ndarray):
        return content
    try:
        file, npy = io.BytesIO(content), np.lib.format
        is_first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        is_whole = math.prod(shape) * dtype.itemsize == len(content) - file.tell()
        if dtype.kind not in "fiu" or not is_whole:
            raise ValueError("its header does not describe it")
        array = npy.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # the header's parser raises many types
        raise ValueError(f"{name} is not an array of numbers") from error
    members[name] = array.astype(np.float64 if dtype.kind == "f" else np.int64, copy=False)
    return np.asarray(members[name])
