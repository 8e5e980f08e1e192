"""Marks a namespace's pods ready, in the place of kubelets, and counts the ready ones."""

import json
import threading
from urllib.error import HTTPError

from harness.chart import Manifest
from harness.control_plane import ControlPlane

# A pod with this annotation stands for one whose readiness probe fails.
NEVER_READY = "never-ready"
# Without a delay, new pods could be ready before old ones that are deleted too early have gone.
START_SECONDS = 0.3


def _is_ready(pod: Manifest) -> bool:
    conditions = pod["status"].get("conditions", [])
    return "deletionTimestamp" not in pod["metadata"] and any(
        (one["type"], one["status"]) == ("Ready", "True") for one in conditions
    )


class PodReadiness:
    """It follows a watch, so that it sees every count, however short-lived."""

    def __init__(self, plane: ControlPlane, namespace: str) -> None:
        self._plane = plane
        self._path = f"/api/v1/namespaces/{namespace}/pods"
        self.ready: frozenset[str] = frozenset()  # their uids
        self.counts = [0]  # after each change to a pod
        self.starting = threading.Event()  # while it is clear, no new pod becomes ready
        self.starting.set()
        self._starts: list[threading.Timer] = []
        self._stopped = False
        version = plane.ask(self._path)["metadata"]["resourceVersion"]
        self._watch = threading.Thread(target=self._follow, args=[version])
        self._watch.start()

    def close(self) -> None:
        was_watching = self._watch.is_alive()
        self._stopped = True
        self._watch.join()
        self.starting.set()
        for timer in self._starts:
            timer.join()
        assert was_watching, "The watch of the pods failed."

    def _follow(self, version: str) -> None:
        while not self._stopped:
            query = f"watch=true&timeoutSeconds=1&resourceVersion={version}"
            with self._plane.open(f"{self._path}?{query}") as events:
                for event in map(json.loads, events):
                    assert event["type"] != "ERROR", event
                    version = event["object"]["metadata"]["resourceVersion"]
                    self._note(event["type"], event["object"])

    def _note(self, change: str, pod: Manifest) -> None:
        uid = {pod["metadata"]["uid"]}
        ready = self.ready | uid if change != "DELETED" and _is_ready(pod) else self.ready - uid
        self.counts.append(len(ready))
        self.ready = ready
        if change == "ADDED" and NEVER_READY not in pod["metadata"].get("annotations", {}):
            self._starts.append(threading.Timer(START_SECONDS, self._start, [pod["metadata"]]))
            self._starts[-1].start()

    def _start(self, metadata: Manifest) -> None:
        self.starting.wait()
        status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
        patch = {"metadata": {"uid": metadata["uid"]}, "status": status}
        try:
            self._plane.ask(f"{self._path}/{metadata['name']}/status", "PATCH", patch)
        except HTTPError as error:
            if error.code not in (404, 409, 422):  # it has gone, or another pod has its name
                raise
