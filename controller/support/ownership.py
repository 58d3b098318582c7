"""Whose a file is once it is written, so that a command under `sudo` does not lock the service's user out."""

import errno
import os
import stat
from contextlib import suppress
from pathlib import Path

from controller.support.system import IS_POSIX

_ROOT = 0


def _is_root() -> bool:
    return IS_POSIX and os.geteuid() == _ROOT


def can_keep_owner(file: os.stat_result) -> bool:
    """Whether a new file of ours can be given this one's owner and group."""
    if not IS_POSIX or _is_root():
        return True
    return file.st_uid == os.geteuid() and file.st_gid in (os.getegid(), *os.getgroups())


def follow_links(path: Path) -> Path:
    """Root follows a user's link only to a file of that user, who could otherwise have it overwrite any file."""
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
    while _is_root() and path.is_symlink():
        if path.lstat().st_uid not in (_ROOT, (target if target.exists() else target.parent).stat().st_uid):
            raise PermissionError(errno.EACCES, f"it is one user's link to another's file, {target}")
        path = path.parent / path.readlink()
    return target


def inherit_owner(descriptor: int, folder: Path) -> None:
    """What root makes in a user's folder is that user's. A folder kept for one group passes on that group's rights."""
    if not _is_root():
        return
    around = folder.stat()
    with suppress(OSError):  # some file systems have no owners
        if around.st_uid != _ROOT:
            os.fchown(descriptor, around.st_uid, around.st_gid)
        elif around.st_gid != _ROOT and around.st_mode & (stat.S_IXGRP | stat.S_IXOTH) == stat.S_IXGRP:
            os.fchown(descriptor, -1, around.st_gid)
            mode = os.fstat(descriptor).st_mode
            shared = stat.S_IRWXG if stat.S_ISDIR(mode) else stat.S_IRGRP | stat.S_IWGRP
            os.fchmod(descriptor, stat.S_IMODE(mode) | (around.st_mode & shared))


def copy_access(model: Path, descriptor: int) -> None:
    """Owner, group, mode and access lists. Refuses if the owner or the group could no longer read the file."""
    if not IS_POSIX:  # there a new file takes its folder's rights
        return
    old = model.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):  # apart, since anyone may be allowed the first
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    with suppress(OSError, AttributeError):
        for name in os.listxattr(model):
            with suppress(OSError):
                os.setxattr(descriptor, name, os.getxattr(model, name))
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
    if _shuts_out(old, os.fstat(descriptor)):
        raise PermissionError(errno.EPERM, "its owner or group would lose it; run this as its owner, or with sudo")


def _shuts_out(old: os.stat_result, new: os.stat_result) -> bool:
    if old.st_mode & stat.S_IROTH:
        return False
    group_reads = bool(old.st_mode & stat.S_IRGRP)
    if group_reads and new.st_gid != old.st_gid:
        return True
    return old.st_uid not in (new.st_uid, _ROOT) and not (group_reads and _is_member(old.st_uid, old.st_gid))


def _is_member(user: int, group: int) -> bool:
    import pwd

    try:
        account = pwd.getpwuid(user)
    except KeyError:  # a container's user, which this machine has no name for
        return user == group
    return group in os.getgrouplist(account.pw_name, account.pw_gid)
