"""Zip, tar and gzip files, opened within the limits."""

import gzip
import io
import tarfile
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from prt_ray import limits
from prt_ray.errors import BadInput

_MOST_MEMBERS = 10_000


def open_zip(data: bytes) -> zipfile.ZipFile:
    """A zip that is within the limits when unpacked."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    _check_size(sum(member.file_size for member in members), len(members))
    # Python unpacks the other methods without bound, whatever size they declare.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise BadInput("The checkpoint has an unusual compression. Pack it as an ordinary zip.")
    return archive


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more bytes than the member declares; `ZipFile.read` would unpack them all first."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def folder_with(names: list[str], *wanted: str) -> str | None:
    """The prefix of the one folder in a zip that holds all of `wanted`; "" for the top level."""
    present = set(names)
    folders = {name[: name.rfind("/") + 1] for name in names}
    found = [folder for folder in folders if all(folder + name in present for name in wanted)]
    return "" if "" in found else found[0] if len(found) == 1 else None


def pack(files: Mapping[str, bytes]) -> bytes:
    """A zip whose bytes depend only on `files`."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def is_archive(head: bytes) -> bool:
    return head.startswith((b"PK", b"\x1f\x8b")) or head[257:262] == b"ustar"


def unpack(data: bytes, name: str, folder: Path) -> None:
    """Write the files of the archive `name` into `folder`."""
    if data.startswith(b"PK"):
        open_zip(data).extractall(folder)
        return
    if data.startswith(b"\x1f\x8b"):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.UNPACKED_CHECKPOINT_BYTES + 1)
        _check_size(len(data), 1)
    if data[257:262] != b"ustar":
        (folder / PurePosixPath(name).stem).write_bytes(data)
        return
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        members = [member for member in archive if member.isfile()]
        _check_size(sum(member.size for member in members), len(members))
        archive.extractall(folder, members, filter="data")


def _check_size(unpacked: int, members: int) -> None:
    if unpacked > limits.UNPACKED_CHECKPOINT_BYTES or members > _MOST_MEMBERS:
        raise BadInput(
            f"The checkpoint unpacks to {unpacked // limits.MIB} MiB in {members} files, over the "
            f"limit of {limits.UNPACKED_CHECKPOINT_BYTES // limits.MIB} MiB or {_MOST_MEMBERS} "
            "files. Save the model alone, without its replay buffer."
        )
