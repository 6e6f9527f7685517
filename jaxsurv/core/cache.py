"""The cache on disk: files by key, bounded in size, which any number of processes may share.

A file appears whole or not at all, so no lock is needed. One that fails its checksum counts as
missing, and is replaced by the next write.
"""

import hashlib
import os
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import platformdirs

CACHE_VARIABLE = "JAXSURV_CACHE"
MOST_BYTES = 10**9

# Only files that end so are ever deleted, in case the variable names a folder that holds others.
_SUFFIX = "-cache"


def cache_folder() -> Path | None:
    """Where compiled programs are kept, or None if the user has turned that off."""
    setting = os.environ.get(CACHE_VARIABLE, "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    return Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxsurv")


class Cache(NamedTuple):
    """The files in one folder. Trouble with the disk costs a compilation, and is no error."""

    folder: Path

    @classmethod
    def opened(cls) -> "Cache | None":
        """The user's cache, unless it is off, cannot be made, or is open to other users."""
        if (home := cache_folder()) is None:
            return None
        folder = home / "programs"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            found = folder.stat()
        except OSError:
            return None
        # The files are machine code, so whoever can write them can run anything as this user.
        is_open = os.name == "posix" and (found.st_uid != os.geteuid() or found.st_mode & 0o022)
        return None if is_open else cls(folder)

    def read(self, key: str) -> bytes | None:
        """What was written under `key`, if it is still there and intact."""
        path = self.folder / f"{key}{_SUFFIX}"
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, packed = stored[:32], stored[32:]
        if checksum != _checksum(key, packed):
            return None
        with suppress(OSError):
            os.utime(path)
        return zlib.decompress(packed)

    def write(self, key: str, content: bytes) -> None:
        """Keep `content`, and delete the least recently used files beyond `MOST_BYTES`."""
        packed = zlib.compress(content, 1)
        with suppress(OSError):
            # With the suffix, the draft of a killed process ages out like any other file.
            with tempfile.NamedTemporaryFile(dir=self.folder, suffix=_SUFFIX, delete=False) as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(file.name, self.folder / f"{key}{_SUFFIX}")
        self.trim(MOST_BYTES)

    def sizes(self) -> dict[Path, int]:
        """The bytes in each file, the most recently used first."""
        found = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):  # Another process has just deleted it.
                found.append((path.stat(), path))
        found.sort(key=lambda pair: -pair[0].st_mtime_ns)
        return {path: status.st_size for status, path in found}

    def trim(self, room: int) -> None:
        """Delete the least recently used files until the rest take under `room` bytes."""
        for path, size in self.sizes().items():
            if (room := room - size) <= 0:
                with suppress(OSError):
                    path.unlink()


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()
