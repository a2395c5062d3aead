"""When to log in again. That takes a new connection, so it waits for results that are due."""

import math

# A login lasts an hour. Renew it at the first quiet moment after 55 minutes. If none comes,
# stop quoting to make one, and in the end renew regardless.
RENEW_FROM, DRAIN_FROM, LONGEST_DRAIN = 3300.0, 3480.0, 60.0
# A refused token is renewed early. If new ones keep being refused, logins would earn a ban.
FIRST_SPACING, LONGEST_SPACING = 30.0, 900.0


class Renewal:
    def __init__(self) -> None:
        self.is_draining = False
        self._logged_in_at = self._drain_at = math.inf
        self._asked = False
        self._spacing = 0.0  # how old a login must be before a refusal renews it

    def logged_in(self, now: float) -> None:
        self._logged_in_at, self._drain_at, self._asked = now, now + DRAIN_FROM, False

    def logged_out(self) -> None:
        self._logged_in_at = self._drain_at = math.inf
        self.is_draining = False

    def ask(self) -> None:
        """The HTTP API has refused this login's token."""
        self._asked = True

    def is_due(self, now: float, *, quiet: bool) -> bool:
        age = now - self._logged_in_at
        if self._asked and age >= self._spacing and now < self._drain_at:
            self._drain_at = now
            helped = age > 2 * self._spacing + FIRST_SPACING
            longer = min(max(2 * self._spacing, FIRST_SPACING), LONGEST_SPACING)
            self._spacing = FIRST_SPACING if helped else longer
        self.is_draining = now >= self._drain_at
        if quiet and (self.is_draining or age >= RENEW_FROM):
            return True
        return now >= self._drain_at + LONGEST_DRAIN
