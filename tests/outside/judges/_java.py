"""Runs a class of programs/java."""

from judging import TOOLS, Results, Trial, run_tap


def run_class(name: str, trial: Trial) -> Results:
    built = TOOLS / "java-judges"
    path = f"{built}/classes:{built}/libraries/*"
    options = ["-XX:TieredStopAtLevel=1", f"-Djava.io.tmpdir={trial.folder}"]
    command = ["java", *options, "--class-path", path, name, *trial.only]
    return run_tap(command, trial.target.env, trial, 600)
