"""How much of one limit to claim. Any claim is safe; these rules are only to waste no room."""

from collections import deque
from collections.abc import Sequence

from quotewire._fleet.records import Plea
from quotewire._risk.sharing import Want

REMEMBERED_FOR, URGENT_FOR = 60.0, 2.0  # seconds: a need when there is room, and when there is none
PLEAD_FOR = 8.0
TURN_ROUNDS = 8
HEADROOM = 1.5

Rivals = Sequence[tuple[str, Plea]]  # the other seats that are short of this limit


class Appetite:
    def __init__(self, seat: str) -> None:
        self.plea: Plea | None = None
        self._seat = seat
        self._needs: deque[tuple[float, int]] = deque()  # each newer and smaller than the last
        self._pleads_until = self._wanted_at = 0.0
        self._rounds_served = 0

    def note(self, now: float, used: int, want: Want | None, rivals: Rivals) -> None:
        need = max(int(HEADROOM * used), want.claim if want else 0)
        while self._needs and self._needs[-1][1] <= need:
            self._needs.pop()
        self._needs.append((now, need))
        while self._needs[0][0] < now - REMEMBERED_FOR:
            self._needs.popleft()
        if want:
            self._wanted_at, self._pleads_until = now, now + PLEAD_FOR
        if self._rounds_served and now - self._wanted_at > URGENT_FOR:
            self._pleads_until = now
        if now >= self._pleads_until:
            self.plea, self._rounds_served = None, 0
        elif want := want or (self.plea.want if self.plea else None):
            if self.plea and self._rounds_served < TURN_ROUNDS:
                self.plea = Plea(want, self.plea.ticket)
            else:
                ticket = 1 + max((plea.ticket for _, plea in rivals), default=0)
                self.plea, self._rounds_served = Plea(want, ticket), 0

    def claim(self, now: float, used: int, free: int, members: int, rivals: Rivals) -> int:
        """`free` is what nobody uses.

        One part more than there are members is left over, for a spare to start with.
        """
        if self.plea is None:
            since = now - (URGENT_FOR if rivals else REMEMBERED_FOR)
            need = next((amount for at, amount in self._needs if at >= since), 0)
            return max(used, need, 0 if rivals else used + free // (members + 1))
        want, place = self.plea.want, (self.plea.ticket, self._seat)
        ahead = [plea.want.claim for seat, plea in rivals if (plea.ticket, seat) < place]
        if ahead and sum(ahead) + want.claim > want.most:
            self._rounds_served = 0
            return used
        self._rounds_served += 1
        ample = max(2 * want.claim, used + free // (len(rivals) + 2))
        return max(used, want.claim, min(ample, want.most // (len(rivals) + 1)))
