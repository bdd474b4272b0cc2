"""Results appear whole or not at all: with full disks, other disks, power cuts and rival runs."""

import errno
import fcntl
import os
import tempfile
from pathlib import Path

import pytest

import parenkf
from parenkf import InputError, RunError
from parenkf.storage.output_folder import OutputFolder

from support import STILL, line_case, merged


def test_a_disk_that_fills_at_the_summary_leaves_the_checkpoint_protected(tmp_path, monkeypatch):
    settings = merged(line_case(tmp_path), **STILL)
    write_text = Path.write_text

    def fill_up(path, text):
        write_text(path, text[:9] if path.name.endswith("summary.json") else text)
        if path.name.endswith("summary.json"):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patched, pytest.raises(RunError, match="posterior.*summary.json: No space"):
        patched.setattr(Path, "write_text", fill_up)
        parenkf.cycle(settings)
    with pytest.raises(InputError, match="continue it with --resume"):
        parenkf.cycle(settings)
    assert parenkf.cycle(settings, resume=True)["cycles"] == 1


def test_so_does_a_kill_while_the_results_are_moved(tmp_path):
    settings = merged(line_case(tmp_path), **STILL)
    parenkf.cycle(settings)
    staging = OutputFolder(tmp_path / "posterior").staging
    staging.mkdir()
    (tmp_path / "posterior/summary.json").replace(staging / "summary.json")
    with pytest.raises(InputError, match="continue it with --resume"):
        parenkf.cycle(settings)


def test_members_that_link_to_another_disk_are_refused_before_old_results_go(tmp_path):
    settings = line_case(tmp_path)
    parenkf.analyze_files(merged(settings, output={"members": False}))
    with tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
        if os.stat(elsewhere).st_dev == tmp_path.stat().st_dev:
            pytest.skip("there is no other disk")
        (tmp_path / "posterior/members").symlink_to(elsewhere)
        with pytest.raises(InputError, match="members is on another disk"):
            parenkf.analyze_files(settings, overwrite=True)
        assert os.listdir(elsewhere) == [] and (tmp_path / "posterior/summary.json").exists()


def test_every_result_and_folder_is_synced_before_the_summary_appears(tmp_path, monkeypatch):
    output = tmp_path / "posterior"
    synced = set()
    fsync = os.fsync

    def note(descriptor):
        if not (output / "summary.json").exists():
            synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    parenkf.analyze_files(line_case(tmp_path))
    results = [output, *(path for path in output.rglob("*") if ".parenkf" not in path.parts)]
    assert len(results) > 9 and [path for path in results if path.stat().st_ino not in synced] == []


def test_a_lock_on_a_file_that_was_just_unlinked_does_not_count(tmp_path, monkeypatch):
    first, second, third = (OutputFolder(tmp_path) for _ in range(3))
    first.begin()
    flock = fcntl.flock

    def after_the_others_have_moved(file, how):
        monkeypatch.setattr(fcntl, "flock", flock)
        first.close()
        third.begin()
        flock(file, how)

    monkeypatch.setattr(fcntl, "flock", after_the_others_have_moved)
    with pytest.raises(InputError, match="another run is writing"):
        second.begin()
    third.close()
