"""Runs a short command in a fork of a process that has imported what every command imports.

Those imports are most of such a command's time, and the tests run several hundred.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# These load no strategy and install no handler of their own, so a fork is as good as a new process.
COMMANDS = {"status", "fills", "init", "resume", "release", "retire", "rebind", "reload", "decode"}
COMMANDS |= {"take", "login", "markets", "order", "cancel"}

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["quotewire_runtime._cli"])


def run(args, cwd, env):
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("out", "err")]
        child = _context.Process(target=_main, args=(args, cwd, env, outputs), daemon=True)
        child.start()
        child.join(60)
        if child.exitcode is None:
            child.kill()
        return subprocess.CompletedProcess(args, child.exitcode, *map(Path.read_text, outputs))


def _main(args, cwd, env, outputs):
    from quotewire_runtime.__main__ import main

    for number, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["quotewire", *map(os.fspath, args)]
    main()
