"""A Kubernetes control plane on loopback: etcd, the API server and the controller manager."""

import json
import os
import secrets
import ssl
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path
from typing import Any

from harness.credentials import Credentials
from harness.processes import Command, daemon, free_port

CONTROLLERS = "deployment,replicaset,statefulset,horizontalpodautoscaling,garbagecollector"


@dataclass
class ControlPlane:
    folder: Path
    url: str
    token: str

    def command(self, program: str, *arguments: str | Path, tool: str = "control-plane") -> Command:
        """It gets none of our environment, which could point it at another cluster."""
        path = Path(os.environ["PGKEEL_TEST_CLUSTER_TOOLS"]) / tool / "bin" / program
        own = [f"HOME={self.folder}", f"KUBECONFIG={self.folder}/kubeconfig"]
        return ["env", "--ignore-environment", *own, path, *arguments]

    def open(self, path: str, method: str = "GET", body: object = None) -> HTTPResponse:
        trust = ssl.create_default_context(cafile=self.folder / "ca.crt")
        trust.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the authority lists no key usage
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
        )
        headers = {
            "Authorization": f"Bearer {self.token}",
            "Content-Type": f"application/{'merge-patch+' if method == 'PATCH' else ''}json",
        }
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        response: HTTPResponse = opener.open(request, timeout=600)
        return response

    def ask(self, path: str, method: str = "GET", body: object = None) -> dict[str, Any]:
        with self.open(path, method, body) as response:
            return dict(json.load(response))

    def is_ready(self) -> bool:
        try:
            self.open("/readyz").close()
        except OSError:
            return False
        return True


def _write_credentials(plane: ControlPlane) -> None:
    Credentials(plane.folder, "kubernetes")
    (plane.folder / "users.csv").write_text(f"{plane.token},admin,admin,system:masters\n")
    cluster = {"server": plane.url, "certificate-authority": str(plane.folder / "ca.crt")}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "own", "cluster": cluster}],
        "users": [{"name": "own", "user": {"token": plane.token}}],
        "contexts": [{"name": "own", "context": {"cluster": "own", "user": "own"}}],
        "current-context": "own",
    }
    (plane.folder / "kubeconfig").touch(0o600)
    (plane.folder / "kubeconfig").write_text(json.dumps(config))


@contextmanager
def control_plane(folder: Path) -> Iterator[ControlPlane]:
    ports: set[int] = set()
    while len(ports) < 3:
        ports.add(free_port())
    port, client_port, peer_port = ports
    clients, peers = f"http://127.0.0.1:{client_port}", f"http://127.0.0.1:{peer_port}"
    plane = ControlPlane(folder, f"https://127.0.0.1:{port}", secrets.token_hex())
    _write_credentials(plane)

    etcd = plane.command(
        "etcd",
        f"--data-dir={folder}/etcd",
        f"--listen-client-urls={clients}",
        f"--advertise-client-urls={clients}",
        f"--listen-peer-urls={peers}",
        f"--initial-advertise-peer-urls={peers}",
        f"--initial-cluster=default={peers}",
        "--unsafe-no-fsync",
    )
    api_server = plane.command(
        "kube-apiserver",
        f"--etcd-servers={clients}",
        "--bind-address=127.0.0.1",
        f"--secure-port={port}",
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",  # which would refuse that address
        "--service-cluster-ip-range=10.96.0.0/16",
        f"--tls-cert-file={folder}/server.crt",
        f"--tls-private-key-file={folder}/server.key",
        f"--token-auth-file={folder}/users.csv",
        "--authorization-mode=RBAC",
        f"--service-account-issuer={plane.url}",
        f"--service-account-key-file={folder}/operator.crt",
        f"--service-account-signing-key-file={folder}/operator.key",
        "--shutdown-watch-termination-grace-period=1s",
    )
    controllers = plane.command(
        "kube-controller-manager",
        f"--kubeconfig={folder}/kubeconfig",
        f"--controllers={CONTROLLERS}",
        "--secure-port=0",
        "--leader-elect=false",
        "--horizontal-pod-autoscaler-sync-period=1s",
    )
    with ExitStack() as stack:
        store = stack.enter_context(daemon(etcd))
        store.wait_for("etcd", lambda: "ready to serve client requests" in store.log)
        stack.enter_context(daemon(api_server)).wait_for("the API server", plane.is_ready)
        manager = stack.enter_context(daemon(controllers))
        manager.wait_for("the controllers", lambda: "Caches are synced" in manager.log)
        yield plane
