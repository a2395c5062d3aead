"""Signing a two-leg Derive quote, against the venue's own library (offline signing only)."""

import sys
from decimal import Decimal
from pathlib import Path
from typing import Any

from bench.measure import Progress, Result, Samples, Target, time_each
from bench.workload import ADDRESS, KEY
from quotewire.derive import _signing as ours
from quotewire.signing import PresignedSigner, Signer
from quotewire.signing._deterministic import recover
from quotewire.signing._hashing import keccak

# It needs an older `websockets` than we measure with, so `make bench` installs it apart.
PEER_DIRECTORY = Path(sys.prefix, "derive-peer")
PEER, PRESIGNED = "derive-action-signing", "Quotewire, presigned"
ASSET, EXPIRY, FEE = "0x" + "ab" * 20, 1_797_728_400, Decimal(10)
LEGS = [("ETH-20270326-3000-C", 7, "buy"), ("ETH-20270326-3500-C", 8, "sell")]
AMOUNT, DOMAIN = Decimal("1.5"), ours.domain_separator(1)

Case = tuple[int, Decimal]  # a nonce and a price


def _peer(library: Any, case: Case) -> Any:
    legs = [
        library.RFQQuoteDetails(name, way, ASSET, sub, case[1], AMOUNT) for name, sub, way in LEGS
    ]
    action = library.SignedAction(
        *(1001, ADDRESS, ADDRESS, EXPIRY, case[0], ours.RFQ_MODULE),
        library.RFQQuoteModuleData("sell", FEE, legs),
        "0x" + DOMAIN.hex(),
        "0x" + ours._ACTION_TYPE.hex(),
    )
    action.sign(KEY.hex())
    return action


def run(scale: float, progress: Progress) -> Result:
    sys.path.append(str(PEER_DIRECTORY))
    try:
        import derive_action_signing as library
    except ImportError:
        return Result(
            {"Derive quote": {PEER: {"skipped": "not installed; `make bench` does that"}}}
        )
    signers = {PRESIGNED: PresignedSigner(KEY), "Quotewire, deterministic": Signer(KEY)}
    words = {sub: ours.address_word(ASSET) + ours.word(sub) for _, sub, _ in LEGS}
    samples = {name: Samples() for name in (*signers, PEER)}
    for number in range(rounds := max(round(10 * scale), 1)):
        cases = [(10**18 + 100 * number + n, Decimal(1000 + n) / 10) for n in range(100)]
        times, actions = time_each(lambda case: _peer(library, case), cases)
        samples[PEER].rounds.append(times)
        for name, signer in signers.items():
            while signer.refill():
                pass
            action_signer = ours.ActionSigner(signer, ADDRESS, 1001, DOMAIN)

            def sign(case: Case, action_signer: ours.ActionSigner = action_signer) -> str:
                legs = [
                    ours.SignedLeg(words[sub], case[1], AMOUNT, way == "sell")
                    for _, sub, way in LEGS
                ]
                return action_signer.sign(ours.quote_data(legs, FEE), case[0], EXPIRY)

            times, signatures = time_each(sign, cases)
            samples[name].rounds.append(times)
            for action, signature in zip(actions, signatures, strict=True):
                digest = keccak(b"\x19\x01" + DOMAIN + bytes(action._get_action_hash()))
                if recover(digest, bytes.fromhex(signature[2:])) != ADDRESS:
                    raise RuntimeError("the two libraries signed different actions")
        progress((number + 1) / rounds)
    speed = {name: samples[PEER].p50 / each.p50 for name, each in samples.items()}
    table = {name: each.row() | {"x faster": speed[name]} for name, each in samples.items()}
    return Result(
        {"Derive quote": table}, [Target(f"x faster than {PEER}", speed[PRESIGNED], 30, True)]
    )
