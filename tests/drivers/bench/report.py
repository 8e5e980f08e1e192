"""Prints the figures as they come, and keeps them in the layout of the other parts' JSON."""

import json
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from contenders import Sample


def _spread(values: Sequence[float]) -> dict[str, float]:
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


def _rounded(value: float) -> str:
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


class Report:
    def __init__(self, setup: Mapping[str, str]) -> None:
        self._sections: dict[str, dict[str, Any]] = {
            "setup": {f"drivers_{name}": value for name, value in setup.items()},
            "work": {},
            "ratios": {},
            "ratio_spreads": {},
        }
        self.missed: list[str] = []
        for name, value in setup.items():
            print(f"{name}: {value}")

    def add_rounds(self, work: str, rounds: Mapping[str, Sequence[Sample]]) -> None:
        print(f"\n{work}")
        for contender, samples in rounds.items():
            figures = {name: _spread([each[name] for each in samples]) for name in samples[0]}
            self._sections["work"].setdefault(work, {})[contender] = figures
            rate, lowest, highest = map(_rounded, figures["per_second"].values())
            costs = (f"{n} {_rounded(f['median'])}" for n, f in figures.items() if "cpu" in n)
            print(f"  {contender:<24}{rate:>8}/s ({lowest} to {highest})", *costs, sep="  ")

    def add_ratio(self, name: str, rounds: Sequence[float], target: float | None = None) -> None:
        spread = self._sections["ratio_spreads"][name] = _spread(rounds)
        self._sections["ratios"][name] = spread["median"]
        verdict = "" if target is None else f"  at least {target}"
        if target is not None and spread["median"] < target:
            self.missed.append(name)
            verdict += ": MISSED"
        median, lowest, highest = map(_rounded, spread.values())
        print(f"  ratio {name} = {median} ({lowest} to {highest}){verdict}", flush=True)

    def write(self, path: Path, keep: bool) -> None:
        """With `keep`, adds to the figures that the file has."""
        whole = json.loads(path.read_text()) if keep else {}
        for name, section in self._sections.items():
            whole.setdefault(name, {}).update(section)
        whole.setdefault("missed", []).extend(self.missed)
        path.write_text(json.dumps(whole, indent=2) + "\n")
