import copy
import ctypes
import itertools
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from eth_account import Account
from eth_account.messages import encode_defunct
from eth_utils import keccak as reference_keccak

from quotewire import UsageError
from quotewire.signing import PresignedSigner, Signer, _hashing, _presigned
from quotewire.signing._deterministic import CURVE_ORDER, recover

KEY = "4c" * 32
DIGEST = bytes(range(32))
ACCOUNT = Account.from_key(KEY)


def full(size=8):
    signer = PresignedSigner(KEY, size)
    while signer.refill():
        pass
    return signer


@pytest.mark.parametrize("message", [b"", b"hello", bytes(200)])
def test_deterministic_signatures_are_eth_accounts(message):
    assert (
        Signer(KEY).sign_message(message) == ACCOUNT.sign_message(encode_defunct(message)).signature
    )


@pytest.mark.parametrize("size", [0, 1, 135, 136, 137, 500])
def test_both_keccaks_agree_with_the_reference(size):
    data = bytes([7]) * size
    assert (
        _hashing.keccak(data) == _hashing.portable_keccak(data).digest() == reference_keccak(data)
    )


@pytest.mark.parametrize("key", [KEY, f"0x{KEY}", f" 0X{KEY.upper()}\r\n", bytes.fromhex(KEY)])
def test_a_key_is_read_however_it_is_written(key):
    assert Signer(key).address == ACCOUNT.address


@pytest.mark.parametrize(
    "key", ["", KEY[2:], KEY + "4c", "zz" + KEY[2:], KEY[:30] + "  " + KEY[32:], "0" * 64, "f" * 64]
)
def test_a_bad_key_is_refused_without_being_shown(key):
    with pytest.raises(UsageError, match="private key") as caught:
        Signer(key)
    assert "4c4c" not in str(caught.value)


def test_presigned_signatures_recover_with_a_low_s_and_a_fresh_r():
    signer = full(300)
    signatures = [signer.sign(DIGEST) for _ in range(300)]
    assert {Account._recover_hash(DIGEST, signature=each) for each in signatures} == {
        ACCOUNT.address
    }
    assert all(int.from_bytes(each[32:64]) <= CURVE_ORDER // 2 for each in signatures)
    assert len({each[:32] for each in signatures}) == 300


def test_an_empty_or_discarded_pool_falls_back():
    signer = full()
    signer.discard()
    assert signer.pool_depth == 0
    assert signer.sign(DIGEST) == Signer(KEY).sign(DIGEST)


@pytest.mark.parametrize("value", [0, CURVE_ORDER, 2**256 - 1])
def test_an_out_of_range_hash_falls_back_and_still_spends_its_entry(value):
    signer = full()
    assert signer.sign(value.to_bytes(32)) == Signer(KEY).sign(value.to_bytes(32))
    assert signer.pool_depth == 7


def test_a_short_digest_never_reaches_the_c_library():
    with pytest.raises(UsageError, match="32 bytes"):
        full().sign(b"short")


def test_an_out_of_range_nonce_is_not_kept(monkeypatch):
    signer = PresignedSigner(KEY)
    monkeypatch.setattr(signer, "_draw", lambda: bytes(64))
    signer.refill()
    assert signer.pool_depth == 0


def test_no_r_repeats_when_the_random_source_and_the_clock_do(monkeypatch):
    monkeypatch.setattr(os, "urandom", bytes)
    monkeypatch.setattr(_presigned.time, "time_ns", lambda: 7)
    signatures = [signer.sign(DIGEST) for signer in (full(), full()) for _ in range(8)]
    assert len({each[:32] for each in signatures}) == 16
    assert {recover(DIGEST, each) for each in signatures} == {ACCOUNT.address}


def test_a_nonce_depends_on_the_key_and_the_time(monkeypatch):
    def first_r(key, time_ns):
        monkeypatch.setattr(_presigned, "_draws", itertools.count())
        monkeypatch.setattr(_presigned.time, "time_ns", lambda: time_ns)
        signer = PresignedSigner(key)
        signer.refill()
        return signer.sign(DIGEST)[:32]

    monkeypatch.setattr(os, "urandom", bytes)
    assert len({first_r(KEY, 1), first_r(KEY, 1), first_r(KEY, 2), first_r("4d" * 32, 1)}) == 3


def test_both_signers_work_without_the_private_bindings():
    code = f"""
import coincurve, sys
sys.modules["coincurve._libsecp256k1"] = None
from quotewire.signing import PresignedSigner, Signer
signer = PresignedSigner("{KEY}")
print(signer.refill(), signer.sign(bytes(32)) == Signer("{KEY}").sign(bytes(32)))
"""
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False True\n"


@pytest.mark.parametrize("broken", [lambda *_: 1, lambda *_: 0, lambda *_: 1 / 0])
def test_a_failed_self_check_turns_presigning_off(monkeypatch, broken):
    monkeypatch.setattr(_presigned, "_add", broken)
    signer = full()
    assert (signer.self_check_passed, signer.pool_depth) == (False, 0)
    assert signer.sign(DIGEST) == Signer(KEY).sign(DIGEST)


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.copy, copy.deepcopy])
def test_neither_signer_nor_pool_can_be_duplicated(duplicate):
    signer = full()
    for secret in (signer, signer._pool, Signer(KEY)):
        with pytest.raises(UsageError):
            duplicate(secret)


def test_nothing_secret_is_printed():
    signer = full()
    assert repr(signer) == f"PresignedSigner({ACCOUNT.address})"
    assert str(signer._pool) == "<8 presignatures>"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("fork", [os.fork, ctypes.PyDLL(None).fork], ids=["python", "c"])
@pytest.mark.parametrize("kernel_helps", [True, False])
def test_a_forked_child_uses_none_of_the_pool(fork, kernel_helps, monkeypatch):
    if not kernel_helps:
        monkeypatch.setattr(_presigned, "_MADV_WIPEONFORK", -1)
    signer, (reader, writer) = full(), os.pipe()
    if (pid := fork()) == 0:
        os.write(writer, bytes([signer.pool_depth]) + signer.sign(DIGEST))
        os._exit(0)
    os.waitpid(pid, 0)
    report = os.read(reader, 66)
    assert report[1:] == Signer(KEY).sign(DIGEST)
    assert report[0] == 0 or fork is not os.fork
    assert signer.pool_depth == 8


def test_threads_never_share_an_entry():
    signer, digests = full(400), [n.to_bytes(32) for n in range(1, 601)]
    with ThreadPoolExecutor(8) as pool:
        signatures = list(pool.map(signer.sign, digests))
    assert len({each[:32] for each in signatures}) == 600
    assert set(map(recover, digests, signatures)) == {ACCOUNT.address}
