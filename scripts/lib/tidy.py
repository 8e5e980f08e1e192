"""Runs clang-tidy on the given files, with one translation unit for each folder.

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


def flags_by_folder():
    """The macros and include folders that the build gives to any file of each folder."""
    flags = {}
    for entry in json.loads((ROOT / "build/compile_commands.json").read_text()):
        found = flags.setdefault(Path(entry["file"]).resolve().parent, {})
        words = iter(shlex.split(entry["command"]))
        for word in words:
            if word == "-isystem":
                found[word + next(words)] = None
            elif word.startswith(("-D", "-I", "-std=")):
                found[word] = None
    return flags


def run_on_unit(files, command_for):
    with tempfile.NamedTemporaryFile("w", suffix=".cc") as unit:
        unit.writelines(f'#include "{file}"  // NOLINT\n' for file in files)
        unit.flush()
        return subprocess.run(
            command_for(unit.name), capture_output=True, text=True, errors="replace", check=False
        )


def split_at_clashes(files, flags):
    """Groups that compile as one unit. Two files may well use the same private name."""
    if len(files) == 1:
        return [files]
    compiler = ["clang++-19", "-fsyntax-only", "-ferror-limit=0", *flags]
    result = run_on_unit(files, lambda unit: [*compiler, unit])
    if result.returncode == 0:
        return [files]
    blamed = set(re.findall(r"^(.+?):\d+:\d+: (?:fatal )?error:", result.stderr, re.MULTILINE))
    moved = [file for file in files[1:] if str(file) in blamed] or files[len(files) // 2 :]
    kept = [file for file in files if file not in moved]
    return split_at_clashes(kept, flags) + split_at_clashes(moved, flags)


def lint(folder, files, flags):
    start = time.monotonic()
    config = ROOT / ".clang-tidy"
    tidy = ["clang-tidy-19", "--quiet", f"--config-file={config}"]
    if folder.is_relative_to(ROOT / "tests"):
        # These misread GoogleTest: an ASSERT does guard what follows, and each macro is a branch.
        tidy.append(
            "--checks=-bugprone-unchecked-optional-access,-readability-function-cognitive-complexity"
        )
    flags = [*flags, "-w"]  # warnings are the build's job
    groups = split_at_clashes(files, flags)
    results = [run_on_unit(group, lambda unit: [*tidy, unit, "--", *flags]) for group in groups]
    failures = [result.stdout or result.stderr for result in results if result.returncode != 0]
    summary = f"{len(files)} files in {len(groups)} units, {time.monotonic() - start:.0f} s"
    print(f"{''.join(failures)}{folder.relative_to(ROOT)}: {summary}", flush=True)
    return not failures


def owning_folder(file, flags):
    """The nearest folder that the build compiles. Public headers count as their library's."""
    for parent in file.parents:
        for folder in (parent, parent / "library"):
            if folder in flags:
                return folder
    return None


def main(names):
    flags = flags_by_folder()
    folders = {}
    # Headers last: by then nearly all have been included, and cost nothing.
    for file in sorted((ROOT / name for name in names), key=lambda file: (file.suffix, file)):
        folder = owning_folder(file, flags)
        if folder is None:
            sys.exit(f"{file} is not part of the build")
        folders.setdefault(folder, []).append(file)

    largest_first = sorted(folders, key=lambda folder: -len(folders[folder]))
    with concurrent.futures.ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        passed = list(pool.map(lambda f: lint(f, folders[f], flags[f]), largest_first))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
