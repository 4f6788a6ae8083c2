import os
import stat
import sys
from threading import Thread

import pytest

from jaxts.files import atomic_write

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def write(path, content=b"new"):
    with atomic_write(path) as file:
        file.write(content)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    return tmp_path / "old"


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_file_keeps_its_mode(old, mode):
    old.chmod(mode)
    write(old)
    assert stat.S_IMODE(old.stat().st_mode) == mode and old.read_bytes() == b"new"


def test_a_new_file_is_as_open_makes_it(old):
    write(new := old.with_name("n" * 250))
    assert new.stat().st_mode == old.stat().st_mode and new.read_bytes() == b"new"


def test_links_are_written_through(old):
    soft, dangling, hard = (old.with_name(name) for name in ("soft", "dangling", "hard"))
    soft.symlink_to("old")
    dangling.symlink_to("absent")
    write(soft), write(dangling)
    assert soft.is_symlink() and dangling.is_symlink()
    assert old.read_bytes() == old.with_name("absent").read_bytes() == b"new"
    hard.hardlink_to(old)
    write(hard, b"newer")
    assert old.read_bytes() == b"newer"


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = Thread(target=write, args=(pipe,))
    writer.start()
    assert pipe.read_bytes() == b"new" and pipe.is_fifo()
    writer.join()


@pytest.mark.parametrize("linked", [False, True])
def test_a_failure_leaves_the_old_content_and_no_litter(old, linked):
    if linked:
        old.with_name("link").hardlink_to(old)
    with pytest.raises(KeyboardInterrupt), atomic_write(old) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert old.read_bytes() == b"old" and len(list(old.parent.iterdir())) == 1 + linked


def test_what_open_refuses_is_refused(old):
    with pytest.raises(IsADirectoryError):
        write(old.parent)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        write(old.parent / "absent" / "file")
    old.chmod(0o400)
    if not os.access(old, os.W_OK):
        with pytest.raises(PermissionError):
            write(old)
