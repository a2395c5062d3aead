import errno
import json
import logging
import os

from quotewire.signing import _pool
from quotewire_runtime._base import log as _log
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._observe import logs as _logs


def test_logging_resumes_after_a_failed_write_and_counts_what_it_lost(monkeypatch):
    written, room = bytearray(), [0]

    def write(descriptor, data, real=os.write):
        if descriptor != 2:
            return real(descriptor, data)
        if not (count := min(len(data), room[0])):
            raise OSError(errno.ENOSPC, "full")
        room[0] -= count
        written.extend(data[:count])
        return count

    monkeypatch.setattr(os, "write", write)
    handler = _logs._Handler(as_json=True)
    for text, room[0] in (("torn", 5), ("lost", 0), ("back", 999), ("and again", 999)):
        handler.emit(logging.makeLogRecord({"msg": text}))
        handler._writer.flush(30)
    lines = [json.loads(line) for line in written.splitlines()[1:]]
    assert [(line["text"], line.get("lines_dropped_before")) for line in lines] == [
        ("back", 2),
        ("and again", None),
    ]


def test_a_failed_self_check_is_logged(monkeypatch, caplog):
    monkeypatch.setattr(_pool, "OPERATIONS", ())
    Keys({"KEY": "42" * 32}).signer("KEY", "presigned")
    assert "presigning failed its self-check" in caplog.text


def test_a_secret_that_holds_another_is_blanked_whole(monkeypatch):
    monkeypatch.setattr(_log, "_secrets", [])
    _log.hide("inside")
    _log.hide("all inside this")
    assert _log.redact("all inside this, inside") == "[redacted], [redacted]"
