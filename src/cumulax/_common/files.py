"""Writing a file so that a failed or interrupted run leaves the old one whole."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[Path]:
    """Yield an empty file with the same ending; it replaces `path` if the block succeeds.

    At no time can anyone read it who could not read the file that it replaces. If writing
    fails, as on a full disk, the `OSError` names `path`.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    draft = target.with_name(f".{target.stem[:40]}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            _take_rights(draft, target.stat())
        draft.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Free some space, or write" if error.errno in _NO_ROOM else "Write"
        left = "The old file is whole" if target.exists() else "Nothing was written"
        raise OSError(error.errno, f"{reason}. {left}. {remedy} elsewhere", str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _take_rights(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:
            # Another group gets only what everyone had.
            mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    draft.chmod(mode)
