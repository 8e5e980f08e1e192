"""The tests that pass on a direct connection and need not pass through the port.

differences/JUDGE.toml has any number of these:

    [[difference]]
    reason = "Why the port cannot pass them."
    tests = ["a name", "or a pattern, in which only * is special"]
    targets = ["when_needed"]  # both modes, if it is left out
    showing = ["text"]  # any failure, if it is left out

With `showing`, it explains only a failure whose output has one of those texts. Where the output is
a diff, each hunk must be explained, so that a long test that is listed can still show a new fault.
"""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass

from judging import HERE
from targets import PORTS


@dataclass(frozen=True)
class Difference:
    reason: str
    tests: Sequence[str]
    targets: Sequence[str] = PORTS
    showing: Sequence[str] = ("",)

    def covers(self, target: str, test: str) -> bool:
        patterns = (".*".join(map(re.escape, name.split("*"))) for name in self.tests)
        return target in self.targets and any(re.fullmatch(each, test) for each in patterns)


def is_listed(differences: Sequence[Difference], target: str, test: str, output: str) -> bool:
    texts = [text for each in differences if each.covers(target, test) for text in each.showing]
    hunks = re.split(r"\n(?=@@ -\d)", output)
    return all(any(text in hunk for text in texts) for hunk in hunks)


def differences_of(judge: str) -> list[Difference]:
    path = HERE / "differences" / f"{judge}.toml"
    if not path.exists():
        return []
    found = [Difference(**entry) for entry in tomllib.loads(path.read_text())["difference"]]
    for each in found:
        assert each.reason.strip(), f"{path}: {each.tests} has no reason"
        assert isinstance(each.tests, list), f"{path}: {each.tests} is not a list"
        assert not isinstance(each.showing, str), f"{path}: {each.showing} is not a list"
        assert set(each.targets) <= set(PORTS), f"{path}: {each.targets} are not the port's modes"
    return found
