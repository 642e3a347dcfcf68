"""What `check` returns."""

import textwrap
from dataclasses import dataclass

from ..._support.values import Result


@dataclass(frozen=True)
class Finding(Result):
    """`assumption` is "1(i)", "1(ii)", "1(iii)", "2" or "moment". `subject` is a coefficient or "levy"."""

    assumption: str
    subject: str
    holds: bool
    detail: str


@dataclass(frozen=True, repr=False)
class Report(Result):
    """The findings of `check`, and in `promise` what the paper proves given them."""

    findings: tuple[Finding, ...]
    promise: str

    @property
    def failures(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if not finding.holds)

    @property
    def ok(self) -> bool:
        """Whether no assumption was seen to fail."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = ["No assumption was seen to fail." if self.ok else "The paper's assumptions do not all hold."]
        for finding in self.findings:
            head = f"  {'ok' if finding.holds else 'FAILS':5}  {finding.assumption:6}  "
            text = f"{finding.subject} {finding.detail}"
            lines.append(textwrap.fill(text, 110, initial_indent=head, subsequent_indent=" " * len(head)))
        return "\n".join([*lines, textwrap.fill(self.promise, 110)])
