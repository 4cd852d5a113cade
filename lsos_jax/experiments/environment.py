"""What experiments need from outside: a cache, and safe writes."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lsos_jax"
    return Path(os.environ.get("LSOS_CACHE_DIR") or default)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only once it has been written whole."""
    if path.exists() and not path.is_file():  # a pipe or a device is written to, not replaced
        yield path
        return
    path = path.resolve()
    temporary = _beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Fail now if `replacing(path)` would fail later. An existing file is left as it is."""
    if path.is_dir():
        raise OSError(f"Cannot write {path}: it is a folder.")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(f"Cannot write {path}: it is read-only.")
    if path.is_file() or not path.exists():
        try:
            (probe := _beside(path.resolve())).touch()
            probe.unlink()
        except OSError as error:
            raise OSError(f"Cannot write {path}: {error.strerror}.") from None


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial")
