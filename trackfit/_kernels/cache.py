"""The cache of compiled kernels.

numba's own cache does not notice an edit to a subroutine in another file, and on a shared disk it
can give one machine the code of another. Here each compiled kernel is one file. The file is named
by the kernel's fingerprint, and starts with a checksum of the rest.

This rests on numba's internals: test it when raising numba's version.
"""

import getpass
import hashlib
import os
import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from .file_lock import file_lock
from .fingerprint import fingerprint

_CHECKSUM_BYTES = 32  # of SHA-256
# No kernel takes this long to compile, so a process that holds its lock longer has been stopped.
_LONGEST_WAIT_SECONDS = 30


def _cache_roots() -> Iterator[Path]:
    """The places where the cache may go, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parents[1] / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home) and os.path.isdir(os.path.dirname(home)):
        yield Path(home) / "trackfit"
    try:
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        private = Path(tempfile.gettempdir()) / f"trackfit-{user}"
        private.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return
    # Cached code is executed, so a folder that someone else planted is not used.
    if not hasattr(os, "getuid") or private.lstat().st_uid == user:
        yield private


@cache
def _folder() -> Path | None:
    """The cache's folder in the first place that is writable, or None."""
    for root in _cache_roots():
        with suppress(OSError):
            (root / "kernels").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / "kernels").close()
            return root / "kernels"
    return None


class KernelCache(NullCache):
    """The stored machine code of one kernel. numba calls `load_overload` and `save_overload`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._digests: dict[object, str] = {}

    def _path(self, signature: object, codegen: Any) -> Path:
        if (folder := _folder()) is None:
            raise OSError("no folder is writable")
        if signature not in self._digests:
            self._digests[signature] = fingerprint(self._function, signature, codegen.magic_tuple())
        return folder / f"{self._function.__name__}-{self._digests[signature]}"

    def reserve(self, signature: object, target_context: Any) -> AbstractContextManager[None]:
        """Wait if another process is compiling this kernel, and make others wait for this one."""
        with suppress(OSError):
            path = self._path(signature, target_context.codegen())
            if not path.exists():
                return file_lock(path.with_suffix(".lock"), _LONGEST_WAIT_SECONDS)
        return nullcontext()

    def load_overload(self, sig: object, target_context: Any) -> CompileResult | None:
        """The compiled kernel, or None if it is missing or damaged."""
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        # Only the runtime is started: the whole compiler would take half of a small run's time.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: object, cres: Any) -> None:
        """Store a compiled kernel. Other processes see either the whole file or none."""
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        payload = dumps(cres._reduce())
        with suppress(OSError):  # a full disk only costs the next run a compilation
            path = self._path(sig, cres.codegen)
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
