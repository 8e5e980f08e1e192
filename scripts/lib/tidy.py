"""Runs clang-tidy on the given files, with one translation unit for each folder, as the build has.

clang-tidy spends nearly all of its time in library headers, so reading those once a folder is
several times faster than once a file. Run it from the top of the checkout.
"""

import concurrent.futures
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path.cwd()

Flags = dict[Path, dict[str, None]]  # for each folder, an ordered set


def folder_of(unit: Path) -> Path:
    if unit.parent.name != "Unity":
        return unit.resolve().parent
    files = re.findall(r'#include "(.+)"', unit.read_text())
    return Path(os.path.commonpath([Path(file).resolve().parent for file in files]))


def flags_by_folder() -> Flags:
    """The macros and include folders that the build gives to any file of each folder."""
    flags: Flags = {}
    for entry in json.loads((ROOT / "build/compile_commands.json").read_text()):
        found = flags.setdefault(folder_of(Path(entry["file"])), {})
        words = iter(shlex.split(entry["command"]))
        for word in words:
            if word == "-isystem":
                found[word + next(words)] = None
            elif word.startswith(("-D", "-I", "-std=")):
                found[word] = None
    return flags


def lint(folder: Path, files: list[Path], flags: list[str]) -> bool:
    start = time.monotonic()
    tidy = ["clang-tidy-19", "--quiet", f"--config-file={ROOT / '.clang-tidy'}"]
    if folder.is_relative_to(ROOT / "tests"):
        # These misread GoogleTest: an ASSERT does guard what follows, and each macro is a branch.
        off = ["bugprone-unchecked-optional-access", "readability-function-cognitive-complexity"]
        tidy.append("--checks=" + ",".join(f"-{check}" for check in off))
    with tempfile.NamedTemporaryFile("w", suffix=".cc") as unit:
        unit.writelines(f'#include "{file}"  // NOLINT\n' for file in files)
        unit.flush()
        command = [*tidy, unit.name, "--", *flags, "-w"]  # warnings are the build's job
        result = subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False
        )
    findings = (result.stdout or result.stderr) if result.returncode != 0 else ""
    summary = f"{len(files)} files, {time.monotonic() - start:.0f} s"
    print(f"{findings}{folder.relative_to(ROOT)}: {summary}", flush=True)
    return result.returncode == 0


def owning_folder(file: Path, flags: Flags) -> Path:
    """The nearest folder that the build compiles. Public headers count as their library's."""
    if file.is_relative_to(ROOT / "packaging"):  # a program that uses the library
        return ROOT / "client/library"
    for parent in file.parents:
        for folder in (parent, parent / "library"):
            if folder in flags:
                return folder
    sys.exit(f"{file} is not part of the build")


def main(names: list[str]) -> int:
    flags = flags_by_folder()
    folders: dict[Path, list[Path]] = {}
    # Headers last: by then nearly all have been included, and cost nothing.
    for file in sorted((ROOT / name for name in names), key=lambda file: (file.suffix, file)):
        folders.setdefault(owning_folder(file, flags), []).append(file)

    largest_first = sorted(folders, key=lambda folder: -len(folders[folder]))
    with concurrent.futures.ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        passed = list(pool.map(lambda f: lint(f, folders[f], list(flags[f])), largest_first))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
