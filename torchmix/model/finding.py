"""What does not fit the model."""

from typing import NamedTuple


class Finding(NamedTuple):
    kind: str  # the fault's name, which is also the `reason` of the suspects that it explains
    account: str  # what was seen and done, and what the user can do

    def __str__(self) -> str:
        return f"{self.kind}: {self.account}"

    @classmethod
    def stored_as(cls, sentence: str) -> "Finding":
        """Results, and their files, hold a finding as its sentence."""
        kind, _, account = sentence.partition(": ")
        return cls(kind, account)
