"""What `sudo` leaves behind, and what a bad users file does."""

import contextlib
import os
import shutil
import struct
import tempfile
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from controller.station.history.database import FILE_NAME, Reader, Writer
from controller.station.store import write_store
from controller.station.users import ANONYMOUS, Account, Login, Users, hash_password, read_users, write_users
from controller.support.errors import BadInput
from controller.support.storage import make_folder, replace_keeping_old, write_atomically
from tests.support import CFSTR, invoke

SERVICE, ENGINEER, PASSWORD = 10001, 10002, "correct horse"
SHIFT = {"shift": Account(role="operator", password_hash=hash_password(PASSWORD))}
LOGIN = Login("shift", SHIFT["shift"].password_hash)
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


@pytest.fixture
def home():
    """The service's folder, where other users can reach it."""
    with tempfile.TemporaryDirectory() as name:
        yield give(Path(name), SERVICE, SERVICE, 0o755)


def give(path, user, group, mode):
    os.chown(path, user, group)
    path.chmod(mode)
    return path


def access(path):
    return path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o7777


@contextlib.contextmanager
def acting_as(user, *groups):
    group, others = os.getgid(), os.getgroups()
    os.setgroups(groups)
    os.setresgid(user, user, group)
    os.setresuid(user, user, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(group, group, group)
        os.setgroups(others)


def add_user(folder, name):
    shutil.copy(CFSTR / "controller.toml", folder)
    return invoke("loopwright", "user", "add", folder / "controller.toml", name, "--role", "viewer", input=PASSWORD)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_mode_outlasts_the_umask_and_a_link_stays_a_link(tmp_path, mode):
    file, link = tmp_path / "file", tmp_path / "link"
    file.touch()
    file.chmod(mode)
    link.symlink_to("file")
    umask = os.umask(0o077)
    try:
        write_atomically(link, b"new", 0o600)
    finally:
        os.umask(umask)
    assert link.is_symlink() and (file.read_bytes(), access(file)[2]) == (b"new", mode)


def test_a_loop_of_links_is_an_error_and_is_left_alone(tmp_path):
    (tmp_path / "users.toml").symlink_to("users.toml")
    with pytest.raises(BadInput, match=r"users\.toml: cannot be written"):
        write_users(tmp_path / "users.toml", SHIFT)
    assert (tmp_path / "users.toml").is_symlink()


@as_root
@pytest.mark.parametrize("before", [(SERVICE, SERVICE, 0o600), (0, SERVICE, 0o640)])
def test_adding_a_user_under_sudo_locks_nobody_out(home, before):
    write_users(home / "users.toml", SHIFT)
    users = Users(give(home / "users.toml", *before), "none")
    add_user(home, "night")
    with acting_as(SERVICE):
        assert users.role(LOGIN) == "operator" and users.log_in("night", PASSWORD)
    assert access(home / "users.toml") == before


@as_root
@pytest.mark.parametrize(
    ("folder", "file"),
    [
        ((SERVICE, SERVICE, 0o755), (SERVICE, SERVICE, 0o600)),
        ((0, SERVICE, 0o750), (0, SERVICE, 0o640)),
        ((0, SERVICE, 0o755), (0, 0, 0o600)),
    ],
)
def test_the_first_users_file_goes_by_its_folder(home, folder, file):
    said = add_user(give(home, *folder), "night").stderr
    assert access(home / "users.toml") == file and ("chown" in said) == (file[1] == 0)


@as_root
def test_an_access_list_is_kept(home):
    # Linux's layout: a version, then tag, rights and id for the owner, one user, the group, the mask and others.
    entries = (1, 6, -1), (2, 4, SERVICE), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    rights = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    write_users(path := home / "users.toml", {})
    try:
        os.setxattr(give(path, 0, 0, 0o600), "system.posix_acl_access", rights)
    except OSError:
        pytest.skip("this file system has no access lists")
    write_users(path, SHIFT)
    with acting_as(SERVICE):
        assert read_users(path) == SHIFT


@as_root
def test_another_user_rewrites_a_file_only_if_its_owner_can_still_read_it(home):
    write_users(path := give(home, SERVICE, SERVICE, 0o777) / "users.toml", {})
    give(path, SERVICE, ENGINEER, 0o660)
    with acting_as(ENGINEER), pytest.raises(BadInput, match="with sudo"):
        write_users(path, SHIFT)
    assert (read_users(path), access(path), os.listdir(home)) == ({}, (SERVICE, ENGINEER, 0o660), ["users.toml"])
    give(path, SERVICE, SERVICE, 0o660)
    with acting_as(ENGINEER, SERVICE):
        write_users(path, SHIFT)
    with acting_as(SERVICE):
        assert read_users(path) == SHIFT


@as_root
def test_the_kept_copy_of_a_settings_file_has_its_owner(home):
    (path := home / "controller.toml").write_text("old")
    kept = replace_keeping_old(give(path, ENGINEER, SERVICE, 0o640), "new")
    assert (kept.read_text(), access(kept), access(path)) == ("old", *[(ENGINEER, SERVICE, 0o640)] * 2)


@as_root
def test_root_follows_a_users_link_only_to_that_users_file(home):
    for name, owner in (("roots", 0), ("own", SERVICE)):
        (home / name).write_text("old")
        give(home / name, owner, owner, 0o644)
        with acting_as(SERVICE):
            (home / f"to-{name}").symlink_to(name)
    write_atomically(home / "to-own", b"new")
    with pytest.raises(PermissionError, match="link"):
        write_atomically(home / "to-roots", b"new")
    assert [(home / name).read_text() for name in ("roots", "own")] == ["old", "new"]


@as_root
def test_the_service_can_go_on_with_the_state_that_root_began(home):
    make_folder(state := home / "state/R1")
    write_store(state, {})
    with contextlib.closing(Writer(state, ["a"])) as writer:
        writer.write([(1, 1.0)], [])
        assert {path.stat().st_uid for path in home.rglob("*")} == {SERVICE}
    give(state / "changes.json", 0, 0, 0o644)
    with acting_as(SERVICE), contextlib.closing(Writer(state, ["a"])) as writer:
        write_store(state, {})
        writer.write([(2, 2.0)], [])


@as_root
@pytest.mark.parametrize(("user", "mode"), [(0, 0o755), (ENGINEER, 0o755), (ENGINEER, 0o777)])
def test_reading_a_stopped_history_leaves_no_file_of_the_reader(home, user, mode):
    with contextlib.closing(Writer(give(home, SERVICE, SERVICE, mode), ["a"])) as writer:
        writer.write([(1, 5.0)], [])
    (home / FILE_NAME).chmod(0o644)
    with acting_as(user), Reader(home) as reader:
        assert list(reader.samples(["a"], 0, 9)) == [(1, 5)]
    assert {path.stat().st_uid for path in home.iterdir()} == {SERVICE}


@as_root
@pytest.mark.parametrize("shut", ["users.toml", "."])
def test_an_unreadable_users_file_admits_nobody_until_it_is_mended(home, shut):
    write_users(home / "users.toml", SHIFT)
    users, seen = Users(home / "users.toml", "none"), []
    for owner in (SERVICE, 0, SERVICE):
        give(home / shut, owner, owner, 0o700)
        with acting_as(SERVICE):
            seen.append((users.role(LOGIN), "cannot be read" in users.problem(), users.log_in(None, None)))
    assert seen == [("operator", False, None), (None, True, None), ("operator", False, None)]


@pytest.mark.parametrize("damage", [lambda text: text[:-20], lambda text: text.replace("= 1", "= 2"), lambda _: "\0é"])
@pytest.mark.parametrize(("anonymous", "role"), [("none", None), ("view", "viewer")])
def test_a_damaged_users_file_admits_nobody_and_is_logged_once(tmp_path, monkeypatch, damage, anonymous, role):
    monkeypatch.setattr("controller.station.users._RETRY_S", 0)
    write_users(path := tmp_path / "users.toml", SHIFT)
    users = Users(path, anonymous)
    assert users.role(LOGIN) == "operator"
    path.write_text(damage(path.read_text()))
    with capture_logs() as logs:
        assert (users.role(LOGIN), users.role(Login(ANONYMOUS))) == (None, role) and str(path) in users.problem()
    assert len(logs) == 1
