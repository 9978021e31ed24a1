"""Whether a file system can lock files."""

import errno
import sys
import tempfile
from pathlib import Path

# Lustre answers with the first unless it is mounted with `flock`, and NFS with the second if its
# lock service is not running.
NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP


def can_lock(folder: Path) -> bool:
    """Whether files in a folder take locks that end with their process, even if it is killed."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in NO_LOCKS:
                return False
            raise
    return True
