"""Writing and reading the zip file."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ssanova._version import __version__
from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, quoted
from ssanova.files import write_atomically
from ssanova.formula.functions import is_built_in
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.fits.pooled import Pooled
from ssanova.inference.fits.saved import Digest, Saved
from ssanova.storage.codec import decode, encode
from ssanova.storage.consistency import check_model
from ssanova.storage.migration import VERSION, migrate

# What a file may unpack to, in all and as text: far above any model, but within a laptop's memory.
MOST_BYTES = 1_000_000_000
_MOST_JSON_BYTES = 50_000_000
_FORMAT, _MANIFEST = "ssanova model", "model.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    RuntimeError,
    OverflowError,
    OSError,
)


def _parts(fitted: OneFit, debiased: Collection[str]) -> tuple[Any, ...]:
    if any(product.anchors for product in fitted.design.penalised):
        raise SSANOVAError(
            f"With basis={fitted.record.options.basis!r}, an interaction is built on rows of the "
            "data, and a saved model holds none. Fit with the default basis, and save that."
        )
    record = replace(fitted.record, edf=fitted.edf)
    names: Any = dict.fromkeys(fitted.schema.functions)
    digest = Digest.of(fitted, debiased)
    return replace(fitted.schema, functions=names), fitted.posterior, record, digest


def save(fitted: Inference, path: str | PathLike[str]) -> None:
    """Write a fit's four parts; or a list of those, by imputation and then by cause."""
    arrays: list[Array] = []
    causes = [fitted, *map(fitted.for_cause, fitted.schema.competing)]
    parts = tuple(
        _parts(own.fits[number], own.biased_curves)
        for number in range(len(fitted.fits))
        for own in causes
    )
    model, members = encode(parts if parts[1:] else parts[0], arrays), {}
    for number, array in enumerate(arrays):
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        members[f"arrays/{number}.npy"] = content.getvalue()
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "sha256": _checksum(model, members.values()),
        "model": model,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # ZipInfo's fixed date makes the same model give the same file.
        archive.writestr(
            zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED
        )
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED, 1)
    write_atomically(path, buffer.getvalue())


def _checksum(model: Any, arrays: Iterable[bytes]) -> str:
    found = hashlib.sha256(json.dumps(model, allow_nan=False).encode())
    for content in arrays:
        found.update(content)
    return found.hexdigest()


def _array(archive: zipfile.ZipFile, number: int) -> Array:
    """Read an array of numbers, believing its header only if the content is that long."""
    content = io.BytesIO(_member(archive, f"arrays/{number}.npy"))
    np.lib.format.read_magic(content)
    shape, _, dtype = np.lib.format.read_array_header_1_0(content)
    size = len(content.getvalue()) - content.tell()
    if dtype.kind not in "fiub" or prod(shape) * dtype.itemsize != size:
        raise ValueError(f"array {number} is not what its header says")
    content.seek(0)
    return np.load(content, allow_pickle=False)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def _read(archive: zipfile.ZipFile, name: str) -> Inference:
    sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    if sum(sizes.values()) > MOST_BYTES or sizes.get(_MANIFEST, 0) > _MOST_JSON_BYTES:
        raise SSANOVAError(
            f"{name} unpacks to {sum(sizes.values()):,} bytes, more than any saved model. Check "
            "the file."
        )
    manifest = json.loads(_member(archive, _MANIFEST)) if _MANIFEST in sizes else None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise SSANOVAError(
            f"{name} is not a saved ssanova model. Pass a file written by results.save()."
        )
    if manifest["version"] > VERSION:
        raise SSANOVAError(
            f"{name} has format version {manifest['version']}, from ssanova "
            f"{manifest.get('written_by')}, and this release reads up to {VERSION}. Upgrade "
            "ssanova."
        )
    model, version = manifest["model"], manifest["version"]
    if version > 1:
        count = sum(name.startswith("arrays/") and name.endswith(".npy") for name in sizes)
        arrays = (_member(archive, f"arrays/{number}.npy") for number in range(count))
        if _checksum(model, arrays) != manifest["sha256"]:
            raise ValueError("it has changed since it was saved")
    parts = decode(migrate(model, version), cache(partial(_array, archive)))
    members: list[OneFit] = []
    for schema, posterior, record, digest in parts if isinstance(parts[0], tuple) else [parts]:
        check_model(schema, posterior, record, digest)
        members.append(Saved(schema, posterior, record, digest))
    if causes := members[0].schema.causes:
        for start in range(0, len(members), len(causes)):
            by_cause = {item.schema.labels[1]: item for item in members[start:][: len(causes)]}
            if by_cause.keys() != set(causes):
                raise ValueError("it lacks a cause")
            for item in by_cause.values():
                item.by_cause = by_cause
        members = members[:: len(causes)]
    return members[0] if len(members) == 1 else Pooled(members)


def load(path: str | PathLike[str], functions: Mapping[str, Callable[..., Any]]) -> Inference:
    name = repr(str(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                fitted = _read(archive, name)
            called, own = dict.fromkeys(fitted.schema.formula.functions), fitted.schema.functions
            needed = [item for item in called if not is_built_in(item) or item in own]
        except SSANOVAError:
            raise
        except _DAMAGE as error:
            raise SSANOVAError(
                f"{name} is not a saved ssanova model, or is damaged or cut short ({error}). Copy "
                "or save it again."
            ) from error
    if absent := [item for item in needed if not callable(functions.get(item))]:
        raise SSANOVAError(
            f"The formula {fitted.schema.formula.text!r} calls {quoted(absent)}, which a saved "
            f"model does not hold. If you trust the file, pass functions={{{absent[0]!r}: ...}} "
            "to load()."
        )
    return fitted.with_schema(functions={item: functions[item] for item in needed})
