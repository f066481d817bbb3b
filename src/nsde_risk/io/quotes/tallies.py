"""Faults that are forgiven in some days or quotes, but in too many show that a file is misread."""

from dataclasses import dataclass, field, replace

from nsde_risk.errors import InputError

SHARE = "\x00share"
"""The place in a tally's message for its final counts, such as "3 of 20"."""


@dataclass(frozen=True)
class Tally:
    """A count of the faulty days or quotes among a total.

    Attributes:
        most_share: the file is refused if the faulty share is greater, or if all are faulty.
        message: the error, which names the first fault. It may be empty while there are few.
    """

    faulty: int
    total: int
    most_share: float
    message: str

    def judge(self) -> None:
        """Raise an ``InputError`` if too many are faulty."""
        if self.faulty > self.most_share * self.total or 0 < self.faulty == self.total:
            raise InputError(self.message.replace(SHARE, f"{self.faulty} of {self.total}"))


@dataclass
class Tallies:
    """The tallies of some quotes, by topic.

    Attributes:
        deferred: whether the quotes are only a piece of the input. A tally is then added to those
            of the other pieces before it is judged, and otherwise it is judged at once.
    """

    deferred: bool = False
    by_topic: dict[tuple[str, ...], Tally] = field(default_factory=dict)

    def add(self, topic: tuple[str, ...], tally: Tally) -> None:
        """Judge a tally, or add it to the earlier ones of its topic if judgement is deferred."""
        if not self.deferred:
            tally.judge()
            return
        earlier = self.by_topic.get(topic)
        if earlier is not None:
            tally = replace(
                tally,
                faulty=earlier.faulty + tally.faulty,
                total=earlier.total + tally.total,
                message=earlier.message or tally.message,
            )
        self.by_topic[topic] = tally
