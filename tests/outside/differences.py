"""The tests that pass on a direct connection and need not pass through the port.

differences/JUDGE.toml has any number of these:

    [[difference]]
    reason = "Why the port cannot pass them."
    tests = ["a name", "or a pattern, in which only * is special"]
    targets = ["when_needed"]  # both modes, if it is left out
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

    def covers(self, target: str, test: str) -> bool:
        patterns = (".*".join(map(re.escape, name.split("*"))) for name in self.tests)
        return target in self.targets and any(re.fullmatch(each, test) for each in patterns)


def differences_of(judge: str) -> list[Difference]:
    path = HERE / "differences" / f"{judge}.toml"
    if not path.exists():
        return []
    found = [Difference(**entry) for entry in tomllib.loads(path.read_text())["difference"]]
    for each in found:
        assert each.reason.strip(), f"{path}: {each.tests} has no reason"
        assert isinstance(each.tests, list), f"{path}: {each.tests} is not a list"
        assert set(each.targets) <= set(PORTS), f"{path}: {each.targets} are not the port's modes"
    return found
