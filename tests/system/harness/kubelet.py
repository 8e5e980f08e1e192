"""What a kubelet would give a container, with a folder in the place of its file system."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from harness.chart import Manifest, literal_environment

Secrets = Mapping[str, Mapping[str, str]]


def prepare(
    pod: Manifest, secrets: Secrets, root: Path, config_maps: Iterable[Manifest] = ()
) -> tuple[dict[str, str], list[str]]:
    """Fills the pod's volumes under `root`, and returns its environment and its arguments."""
    [container] = pod["spec"]["containers"]
    volumes = {volume["name"]: volume for volume in pod["spec"].get("volumes") or []}
    mounts = {mount["mountPath"]: mount["name"] for mount in container.get("volumeMounts", [])}

    def moved(text: str) -> str:
        for path in mounts:
            text = text.replace(f"{path}/", f"{root}{path}/")
        assert not text.startswith("/") or text.startswith(str(root)), f"{text} is on no volume"
        return text

    for path, name in mounts.items():
        folder = root / path.lstrip("/")
        folder.mkdir(parents=True, exist_ok=True)
        if secret := volumes.get(name, {}).get("secret"):
            _project(secrets[secret["secretName"]], secret["defaultMode"], folder)
        if source := volumes.get(name, {}).get("configMap"):
            [data] = [m["data"] for m in config_maps if m["metadata"]["name"] == source["name"]]
            _project(
                {key: moved(text) for key, text in data.items()}, source["defaultMode"], folder
            )

    environment = {name: moved(value) for name, value in literal_environment(container).items()}
    for entry in container.get("env", []):
        if source := entry.get("valueFrom", {}).get("secretKeyRef"):
            environment[entry["name"]] = secrets[source["name"]][source["key"]]
    return environment, [moved(argument) for argument in container.get("args", [])]


def _project(files: Mapping[str, str], mode: int, folder: Path) -> None:
    """Each key is a link through ..data, which an update swaps for another folder."""
    version = folder / f"..{len(list(folder.iterdir()))}"
    version.mkdir()
    for key, content in files.items():
        (version / key).write_text(content)
        (version / key).chmod(mode)
        if not (folder / key).is_symlink():
            (folder / key).symlink_to(f"..data/{key}")
    (folder / "..new").symlink_to(version.name)
    (folder / "..new").replace(folder / "..data")
