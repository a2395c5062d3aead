"""Plants one realistic bug at a time in a copy of the source, to show that the checks bite."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
_E, _L, _R = "engine/quotewire/", "engine/quotewire/longshot/", "runtime/quotewire_runtime/"
_P = _E + "polymarket/"

# A name: the file, the right code, and the wrong code.
MUTANTS = {
    "a combo's quote is freed at its deadline": (
        _P + "_quotes.py",
        "DECIDED_WITHIN_MS = 15_000",
        "DECIDED_WITHIN_MS = 0",
    ),
    "a leg at a half counts as won": (
        _P + "_reconcile/rows.py",
        "_HALF = Fraction(1, 2)",
        "_HALF = Fraction(1)",
    ),
    "others' claims are ignored": (
        _E + "_risk/claim.py",
        "cap - share.reserved.get(name, 0)",
        "cap",
    ),
    "a member exceeds its claim": (
        _E + "_risk/claim.py",
        "share.allowed.get(name, 0) for",
        "2**50 for",
    ),
    "a lease outlasts a takeover": (
        _E + "_fleet/member.py",
        "GONE_AFTER = 8.0",
        "GONE_AFTER = 2.0",
    ),
    "a frozen member trusts its timers": (
        _L + "_quoter.py",
        "self._check_lease()  # which",
        "pass  # which",
    ),
    "a dead member's claim is freed at once": (
        _E + "_fleet/member.py",
        "gone_at + post.horizon <= stake.accounted_until",
        "gone_at <= now.monotonic",
    ),
    "another wallet's fills are not counted": (
        _E + "_risk/liabilities.py",
        "book.count_abroad(fill.id, fill)",
        "pass",
    ),
    "a shifted offset in the RFQ": (_L + "_layout.py", '"<BB2x20s"', '"<BBx20sx"'),
    "a ninth leg in v1": (_L + "_layout.py", "0 < count <= self.max_legs", "0 < count <= 9"),
    "liability rounds up": (
        _L + "_model.py",
        "payout = fill * odds // EVEN_ODDS",
        "payout = -(-fill * odds // EVEN_ODDS)",
    ),
    "order flags swapped": (
        _L + "_order.py",
        "[*flags, len(order.legs)]",
        "[len(order.legs), *flags]",
    ),
    "a reused presignature": (
        _E + "signing/_pool.py",
        "self._drawn += batch",
        "self._drawn += batch; self._draw = lambda size: bytes([7]) * size",
    ),
    "a spent presignature is not wiped": (
        _E + "signing/_scalars.py",
        "memory[at : at + 128] = _BLANK",
        "memory[at : at + 65] = _BLANK[:65]",
    ),
    "a high s": (_E + "signing/_scalars.py", "(CURVE_ORDER // 2)", "(CURVE_ORDER // 4 * 3)"),
    "a split frame header is lost": (
        _E + "_core/framing.py",
        "self._held = data[at:]",
        "self._held = b''",
    ),
    "no expiry check": (
        _L + "_quoter.py",
        "and self._clock.has_passed(rfq.expires_at_ms, now)",
        "and False",
    ),
    "no expiry check on a late answer": (
        _L + "_quoter.py",
        "deferred\n            if self._clock.has_passed(",
        "deferred\n            if False and self._clock.has_passed(",
    ),
    "no halt check before signing": (_L + "_quoter.py", "self.blocked is None\n", "True\n"),
    "a repeated RFQ is quoted": (
        _L + "_quoter.py",
        "(key := raw[:16]) in self.seen:",
        "not (key := raw[:16]):",
    ),
    "a fill above the wager": (_L + "_quoter.py", "and fill <= rfq.wager_micros", ""),
    "signing reserves no room": (_L + "_quotes.py", "exposure.safe -= liability", "pass"),
    "the bucket never empties": (
        _E + "_core/bucket.py",
        "self._tokens = tokens - 1.0",
        "self._tokens = tokens",
    ),
    "backoff never grows": (_E + "_core/backoff.py", "self._ceiling * 2", "self._ceiling"),
    "backoff resets on login": (_E + "_core/session.py", '"stable", STABLE_AFTER,', '"stable", 0,'),
    "no watchdog for a dead link": (_E + "_core/session.py", "if left > 0.001:", "if left := 5:"),
    "a ping goes unanswered": (
        _L + "_maker.py",
        "        if self._logged_in:\n",
        "        if False:\n",
    ),
    "only one topic is restored": (
        _L + "_maker.py",
        "subscribe_frame(topics)",
        "subscribe_frame(topics[:1])",
    ),
    "a fill is booked twice": (
        _E + "_risk/book.py",
        "if self.is_booked(fill.id) or self.is_booked(fill.quote_id):",
        "if False:",
    ),
    "a timeout frees a quote": (
        _L + "_quotes.py",
        "self._book.doubt(ours)",
        "self._book.close(ours, 'late')",
    ),
    "a partial read counts as whole": (
        _L + "_reconcile/_listing.py",
        "if page.partial:",
        "if False:",
    ),
    "a timer frees what the venue holds": (
        _L + "_maker.py",
        "if self._reconciler is None:",
        "if True:",
    ),
    "an ack's names leak": (_L + "_quotes.py", "self._by_name.pop(trail.token, None)", "pass"),
    "the market limit ignores other fills": (
        _E + "_risk/exposure.py",
        "cap - sums.used.get(member, 0)",
        "cap",
    ),
    "a slot is cleared before its commit": (
        _R + "_ledger/bookkeeper.py",
        "self._after_commit.append(partial(journal.clear, slot))",
        "journal.clear(slot)",
    ),
    "option fills are not read back": (
        _E + "options/_auditor.py",
        "self._cursor = yield from self._read_fills(self._cursor, is_all_we_have=rows is None)",
        "pass",
    ),
    "resting option quotes do not count": (
        _E + "options/_treasurer.py",
        "self._worst.keep_to(self._book.quotes)",
        "self._worst.keep_to({})",
    ),
    "a short position has no net size": (
        _E + "options/_outlook.py",
        "if amount > 0 else -(self.low + amount)",
        "if amount > 0 else self.low + amount",
    ),
    "the shocks go only up": (
        _E + "options/_greeks.py",
        "(1 + up * spot, wider * volatility)",
        "(1 + abs(up) * spot, wider * volatility)",
    ),
    "an expired put pays as a call": (
        _E + "options/_auditor.py",
        "gain if contract.is_call else gain.copy_negate()",
        "gain",
    ),
    "fees are no loss": (
        _E + "options/_netting.py",
        "in_micros(EXACT.subtract(gain, fee))",
        "in_micros(gain)",
    ),
    "Derive signs the taker's side": (
        _E + "derive/_maker.py",
        "term.leg.side is Side.BUY,",
        "term.leg.side is Side.SELL,",
    ),
    "no limit on nesting": (_E + "_core/json.py", "default=0) > MAX_DEPTH:", "default=0) < 0:"),
}


def hunt() -> Iterator[tuple[str, str | None]]:
    """Each bug, with the failure that caught it."""
    if failure := _first_failure(_E + "_core/json.py", "", ""):
        raise SystemExit(f"the checks fail with no bug planted, so they prove nothing: {failure}")
    for name, mutant in MUTANTS.items():
        yield name, _first_failure(*mutant)


def _first_failure(file: str, right: str, wrong: str) -> str | None:
    with tempfile.TemporaryDirectory() as directory:
        copies = [
            shutil.copytree(ROOT / part, Path(directory, part)) for part in ("engine", "runtime")
        ]
        path = Path(directory, file)
        path.write_text(path.read_text().replace(right, wrong))
        done = subprocess.run(
            [sys.executable, "-m", "fuzz", "--seeded", "400"],
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join(map(str, copies)), "QUOTEWIRE_PURE": "1"},
            cwd=ROOT,
            capture_output=True,
            text=True,
        )
    if done.returncode < 0:
        return f"the interpreter died of signal {-done.returncode}"
    failures = [line for line in done.stderr.splitlines() if line.startswith("FAILED ")]
    return failures[0].removeprefix("FAILED ") if failures else None
