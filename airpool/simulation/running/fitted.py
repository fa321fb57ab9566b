"""A scheme as it stands after it has been fitted to a cell."""

from dataclasses import dataclass, replace

from airpool.mac.analog.receiver import stored_form
from airpool.mac.coding.chain import Chain
from airpool.mac.scheme import Scheme
from airpool.phy.drive import Drive
from airpool.pooling.correction import Correction
from airpool.support.trace import Trace


@dataclass(frozen=True)
class Fitted:
    """A scheme that is ready for one sweep point, with what it reported while it was fitted.

    If only some sensors send, `completion` turns their pooled vector into an estimate of that of
    all.
    """

    chain: Chain
    plans: int
    columns: dict[str, float]
    notes: list[str]
    warnings: list[str]
    completion: Correction | None
    drive: Drive | None = None  # under an ACLR limit

    @property
    def scheme(self) -> Scheme:
        return self.chain.scheme

    @property
    def batch_rounds(self) -> int:
        return self.chain.batch_rounds

    def describe_receiver(self, trace: Trace, measures_noise: bool) -> None:
        """Add to a traced receiver the server's last correction, so that its recording decodes to
        the same pooled vector, or else mark it as one that is not whole."""
        if not trace.receiver:
            return
        if measures_noise:
            trace.receiver["measures_noise"] = True
        if self.chain.stage or self.scheme.returns_scores:
            trace.receiver["of_codes"] = True
            return
        last, lowering = self.completion, self.chain.lowering
        if lowering:
            last = replace(last, offset=last(lowering.offset)) if last else lowering
        if last:
            trace.receiver["completion"] = stored_form(last)
