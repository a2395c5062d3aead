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
from hexbytes import HexBytes

from quotewire import UsageError
from quotewire.signing import PresignedSigner, Signer, _hashing, _pool, _presigned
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


@pytest.mark.parametrize("byte", [b"\0", b"\xff"])
def test_an_out_of_range_nonce_is_not_kept(monkeypatch, byte):
    signer = PresignedSigner(KEY)
    monkeypatch.setattr(_presigned, "_draw", lambda _, size: byte * size)
    assert (signer.refill(), signer.pool_depth) == (True, 0)


def test_a_batch_with_a_blinding_factor_out_of_range_is_dropped_whole(monkeypatch):
    signer, draw = PresignedSigner(KEY, 4), _presigned._draw
    monkeypatch.setattr(_presigned, "_draw", lambda key, n: draw(key, n) if n > 32 else bytes(32))
    assert [signer.refill() for _ in range(4)] == [True, True, True, False]
    assert (signer.sign(DIGEST), signer.pool_depth) == (Signer(KEY).sign(DIGEST), 0)
    assert not any(signer._pool._memory[1:])


@pytest.mark.parametrize("size", [1, 2, 15, 16, 17, 33])
def test_each_refill_adds_one_whatever_the_batch(size):
    signer = PresignedSigner(KEY, size)
    for _ in range(2):
        steps = [(signer.refill(), signer.pool_depth) for _ in range(size + 1)]
        assert steps == [(n < size, min(n, size)) for n in range(1, size + 2)]
        signatures = [signer.sign(DIGEST) for _ in range(size)]
        assert {recover(DIGEST, each) for each in signatures} == {ACCOUNT.address}
        assert len({*signatures, Signer(KEY).sign(DIGEST)}) == size + 1


def test_a_batch_shares_one_blinded_inversion(monkeypatch):
    signer, draws, draw = PresignedSigner(KEY, 2 * _pool.BATCH), [], _presigned._draw
    monkeypatch.setattr(_presigned, "_draw", lambda key, n: draws.append(n) or draw(key, n))
    while signer.refill():
        pass
    assert draws == [32 * _pool.BATCH, 32] * 2  # the nonces, then one blinding factor


def test_an_entry_is_wiped_when_it_is_used_and_all_are_when_they_are_discarded():
    def entries():
        return sum(any(memory[at : at + 128]) for at in range(128, len(memory), 128))

    signer = full(40)
    memory = signer._pool._memory
    assert (entries(), bytes.fromhex(KEY) in memory[:], any(memory[1:128])) == (40, False, False)
    for digest in (DIGEST, bytes(32)):
        signer.sign(digest)
    assert (entries(), signer.pool_depth) == (38, 38)
    signer.refill()
    signer.discard()
    assert not any(memory[1:])


def test_an_interrupted_batch_is_dropped_and_the_pool_fills_again(monkeypatch):
    def draw(key, size, real=_presigned._draw):
        if size == 32 and not interrupted:
            interrupted.append(True)
            raise KeyboardInterrupt
        return real(key, size)

    signer, interrupted = PresignedSigner(KEY, 40), []
    monkeypatch.setattr(_presigned, "_draw", draw)
    with pytest.raises(KeyboardInterrupt):
        while signer.refill():
            pass
    while signer.refill():
        pass
    signatures = {signer.sign(DIGEST) for _ in range(signer.pool_depth)}
    assert ({recover(DIGEST, each) for each in signatures}, len(signatures)) == (
        {ACCOUNT.address},
        40,
    )


def test_so_does_one_that_was_interrupted_as_it_signed():
    signer = full()
    memory = signer._pool._memory
    with pytest.raises(TypeError):
        signer.sign("?" * 32)
    assert (any(memory[1:]), [signer.refill() for _ in range(8)][-2:]) == (False, [True, False])


@pytest.mark.parametrize(("size", "room"), [(0, False), (-1, False), (float("inf"), True)])
def test_any_pool_size_signs(size, room):
    signer = PresignedSigner(KEY, size)
    assert (signer.refill(), recover(DIGEST, signer.sign(HexBytes(DIGEST)))) == (
        room,
        ACCOUNT.address,
    )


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


@pytest.mark.parametrize("broken", ["secp256k1_ec_seckey_tweak_mul", "no_such_function"])
def test_a_failed_self_check_turns_presigning_off(monkeypatch, broken):
    operations = [name if "add" not in name else broken for name in _pool.OPERATIONS]
    monkeypatch.setattr(_pool, "OPERATIONS", operations)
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
        monkeypatch.setattr(_pool, "_MADV_WIPEONFORK", -1)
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


def test_nor_do_threads_that_sign_refill_and_discard_at_once():
    def work(thread):
        signed = []
        for n in range(300):
            for _ in range(n % 3):
                signer.refill()
            if n % 97 == thread:
                signer.discard()
            digest = (1000 * thread + n + 1).to_bytes(32)
            signed.append((digest, signer.sign(digest)))
        return signed

    signer, interval = PresignedSigner(KEY, 20), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            signed = [pair for pairs in pool.map(work, range(4)) for pair in pairs]
    finally:
        sys.setswitchinterval(interval)
    assert len({signature[:32] for _, signature in signed}) == 1200
    assert {recover(*pair) for pair in signed} == {ACCOUNT.address}
