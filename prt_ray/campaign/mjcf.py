"""The files that a MuJoCo model (MJCF) is made of: its includes, meshes, textures and the like.

Patterns find them, since MuJoCo accepts files that an XML parser refuses, and does not tell what
it included.
"""

import html
import os
import re
from pathlib import Path

from prt_ray import limits

_COMMENT = re.compile(rb"<!--.*?(-->|\Z)", re.DOTALL)
_TAG = re.compile(rb"<(\w+)([^<>]*)>")
_PATH = re.compile(rb"""\b(file\w*|meshdir|texturedir|assetdir)\s*=\s*(["'])(.*?)\2""")


def read_model(path: Path, parents: tuple[Path, ...] = ()) -> dict[Path, bytes | None]:
    """The model's files, itself first. A missing file is left out, for MuJoCo to report.

    A file that names an absolute path comes with new bytes, in which that path is relative.
    """
    sources: dict[Path, bytes] = {}
    folders = {b"": ""}
    assets: list[tuple[Path, str]] = []
    files: dict[Path, bytes | None] = {}

    def read(source: Path) -> None:
        sources[source] = limits.read_file(source, limits.CODE_BYTES, "model")
        for tag, key, _, name in _paths(sources[source]):
            if key.endswith(b"dir"):
                folders[key] = name
            elif tag == b"include":
                for found in _existing(name, [path.parent, source.parent])[:1]:
                    if found not in sources and len(sources) < limits.CODE_FILES:
                        read(found)
            elif tag == b"model":  # a whole model of its own, to be attached
                for found in _existing(name, [path.parent, source.parent])[:1]:
                    if found not in (path, *parents):
                        files.update(read_model(found, (path, *parents)))
            else:
                assets.append((source, name))

    read(path)
    for source, name in assets:
        places = [base / sub for base in (path.parent, source.parent) for sub in folders.values()]
        files |= dict.fromkeys(_existing(name, places))
    return {
        source: _with_relative_paths(data, path.parent, folders) for source, data in sources.items()
    } | files


def _paths(source: bytes) -> list[tuple[bytes, bytes, bytes, str]]:
    """Each path in the file: its tag, its attribute, as it is written, and as it is meant."""
    return [
        (tag, key, written, html.unescape(os.fsdecode(written)).replace("\\", "/"))
        for tag, attributes in _TAG.findall(_COMMENT.sub(b"", source))
        for key, _, written in _PATH.findall(attributes)
    ]


def _existing(name: str, folders: list[Path]) -> list[Path]:
    paths = dict.fromkeys(Path(os.path.normpath(folder / name)) for folder in folders)
    return [path for path in paths if os.path.isfile(path)]


def _with_relative_paths(source: bytes, home: Path, folders: dict[bytes, str]) -> bytes | None:
    changed = source
    for tag, key, written, name in _paths(source):
        if os.path.isabs(name):
            start = home
            if tag not in (b"include", b"model", b"compiler"):
                own = b"texturedir" if tag == b"texture" else b"meshdir"
                start /= folders.get(own, folders.get(b"assetdir", ""))
            relative = os.fsencode(html.escape(os.path.relpath(name, start)))
            old = re.compile(rb"""(\b%s\s*=\s*["'])%s(?=["'])""" % (key, re.escape(written)))
            changed = old.sub(rb"\g<1>" + relative.replace(b"\\", b"\\\\"), changed)
    return changed if changed != source else None
