"""Builds `peer.c` and starts it: `python -m bench.c_peer LIBRARY URL CA_FILE`."""

import ctypes
import os
import shlex
import socket
import subprocess
import sys
from ctypes import c_char_p, c_void_p
from pathlib import Path

import Crypto.Hash
from coincurve._libsecp256k1 import ffi, lib
from coincurve.context import GLOBAL_CONTEXT

from bench import peers
from bench.workload import KEY, ODDS
from quotewire import Framing


class _Tools(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("context", "sign", "serialize")),
        *((name, c_void_p) for name in ("sponge", "reset", "absorb", "digest")),
        ("key", c_char_p),
        ("odds", ctypes.c_uint32),
    )


def build(library: Path) -> str | None:
    """Returns why it could not be built."""
    source = Path(__file__).with_name("peer.c")
    options = ("-O2", "-shared", "-fPIC", source, "-o", library, "-lssl", "-lcrypto")
    try:
        command = [*shlex.split(os.environ.get("CC", "cc")), *map(str, options)]
        done = subprocess.run(command, capture_output=True, text=True)
    except OSError as error:
        return f"no C compiler ({error.strerror})"
    if done.returncode:
        complaint = next((line for line in done.stderr.splitlines() if "error" in line), "")
        return f"it needs a C compiler and OpenSSL's headers. {complaint}".strip()
    return None


def _tools() -> _Tools:
    keccak = ctypes.CDLL(str(next(Path(Crypto.Hash.__file__).parent.glob("_keccak.*so"))))
    sponge = c_void_p()
    keccak.keccak_init(ctypes.byref(sponge), ctypes.c_size_t(64), 24)
    curve = (
        GLOBAL_CONTEXT.ctx,
        ffi.addressof(lib, "secp256k1_ecdsa_sign_recoverable"),
        ffi.addressof(lib, "secp256k1_ecdsa_recoverable_signature_serialize_compact"),
    )
    steps = (keccak.keccak_reset, keccak.keccak_absorb, keccak.keccak_digest)
    return _Tools(
        *(int(ffi.cast("uintptr_t", pointer)) for pointer in curve),
        sponge,
        *(ctypes.cast(step, c_void_p) for step in steps),
        KEY,
        ODDS,
    )


def _serve(library: str, url: str, ca_file: str) -> None:
    framing = Framing(url)
    login = [message.encode() for message in peers.login_messages()]
    with socket.create_connection((framing.host, framing.port)) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ctypes.CDLL(library).serve(
            connection.fileno(),
            ca_file.encode(),
            framing.outgoing(),
            (c_char_p * (len(login) + 1))(*login, None),
            ctypes.byref(_tools()),
        )


if __name__ == "__main__":
    _serve(*sys.argv[1:])
