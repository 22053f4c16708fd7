"""A bound on the memory that native code may take, for work that has no bound of its own."""

import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The limit is the whole process's, so two threads must not restore each other's.
_LOCK = threading.Lock()


@contextmanager
def memory_limit(more_bytes: int) -> Iterator[None]:
    """Makes allocations fail once the process has grown by `more_bytes`."""
    with _LOCK:
        before = soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limit = pages * resource.getpagesize() + more_bytes
        if soft == resource.RLIM_INFINITY or limit < soft:
            resource.setrlimit(resource.RLIMIT_AS, (limit, hard))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_AS, before)
