"""What stands before every call: whose it is, and whether it comes too often."""

from dataclasses import dataclass
from functools import lru_cache

from flea.network.certificates import Holder, holder_of, load_certificate

BURST = 100.0
REQUESTS_PER_S = 10.0
REPEAT_COMPLAINT_S = 60.0


@lru_cache(maxsize=8192)
def holder_of_pem(pem: bytes) -> Holder:
    """TLS has already checked that our authority issued it, and that the caller has its key."""
    return holder_of(load_certificate(pem))


@dataclass
class _Account:
    credit: float
    updated_s: float
    complaints: float = 5.0


class RateLimits:
    """A token bucket for each key, for its requests and for the log lines that it can cause."""

    def __init__(self) -> None:
        self._accounts: dict[str, _Account] = {}

    def _account(self, holder: Holder, now_s: float) -> _Account:
        account = self._accounts.setdefault(holder.fingerprint, _Account(BURST, now_s))
        elapsed_s, account.updated_s = now_s - account.updated_s, now_s
        account.credit = min(BURST, account.credit + elapsed_s * REQUESTS_PER_S)
        account.complaints = min(5.0, account.complaints + elapsed_s / REPEAT_COMPLAINT_S)
        return account

    def spend(self, holder: Holder, now_s: float, cost: float = 1.0) -> bool:
        """A negative cost is a refund."""
        account = self._account(holder, now_s)
        if account.credit < cost:
            return False
        account.credit -= cost
        return True

    def may_complain(self, holder: Holder, now_s: float) -> bool:
        account = self._account(holder, now_s)
        if account.complaints < 1:
            return False
        account.complaints -= 1
        return True
