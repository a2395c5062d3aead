"""Fuzzes a copy of the compiled code that is built with AddressSanitizer and UBSan."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
FLAGS = "-O1 -g -fno-wrapv -fsanitize=address,undefined -fno-sanitize-recover=all"
# A group of targets, and the share of `--inputs` that each of them gets.
GROUPS = (
    ("twins-masking twins-hashing twins-scalars twins-reading twins-writing rfq", 1),
    ("websocket signers", 1 / 50),
    ("json-longshot-v1 json-longshot-v2 makers simulation", 1 / 1000),
)
# Makes the decoder read past a buffer. Unless that is caught, a clean run would prove nothing.
_OVERRUN = """
import ctypes
from quotewire.longshot import decode_rfq
short = bytes(40)
start = ctypes.cast(short, ctypes.c_void_p).value
decode_rfq((ctypes.c_char * 256).from_address(start))
"""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz.sanitize", description=__doc__)
    parser.add_argument("--inputs", type=int, default=100_000, help="for each of the parsers")
    inputs = parser.parse_args().inputs
    with tempfile.TemporaryDirectory() as directory:
        for part in ("engine", "runtime"):
            ignored = shutil.ignore_patterns("_compiled", "__pycache__")
            shutil.copytree(ROOT / part, Path(directory, part), ignore=ignored)
        builder = shutil.copy(ROOT / "hatch_build.py", directory)
        if subprocess.call([sys.executable, builder], env=os.environ | {"CFLAGS": FLAGS}):
            return 1
        environment = os.environ | _sanitized(directory)
        trial = subprocess.run(
            [sys.executable, "-c", _OVERRUN], env=environment, capture_output=True, text=True
        )
        if "heap-buffer-overflow" not in trial.stderr:
            sys.exit(f"the sanitizer missed a planted overrun\n{trial.stderr}")
        for targets, share in GROUPS:
            count = str(max(round(inputs * share), 1))
            command = [sys.executable, "-m", "fuzz", *targets.split(), "--seeded", count]
            if subprocess.call(command, env=environment, cwd=ROOT):
                return 1
    return 0


def _sanitized(copy: str) -> dict[str, str]:
    compiler = shlex.split(os.environ.get("CC", "cc"))
    runtime = subprocess.check_output([*compiler, "-print-file-name=libasan.so"], text=True)
    return {
        "PYTHONPATH": f"{copy}/engine:{copy}/runtime",
        "PYTHONMALLOC": "malloc",  # Python's own pools would hide an overrun
        "QUOTEWIRE_PURE": "",
        "LD_PRELOAD": runtime.strip(),
        "PYCRYPTODOME_DISABLE_DEEPBIND": "1",  # the sanitizer refuses that way of loading
        "ASAN_OPTIONS": "detect_leaks=0",  # the interpreter does not free all at exit
    }


if __name__ == "__main__":
    raise SystemExit(main())
