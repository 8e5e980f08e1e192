"""A token, a certificate authority and what it signs."""

import secrets
from pathlib import Path

from harness.processes import run


class Credentials:
    """Makes tokens, and NAME.crt and NAME.key for ca, server and operator, in the folder."""

    def __init__(self, folder: Path, server_name: str) -> None:
        self.folder = folder
        self.token = secrets.token_hex()
        (folder / "tokens").write_text(f"example:{self.token}\n")
        self._certificate("ca")
        signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
        names = f"subjectAltName=DNS:localhost,DNS:{server_name},IP:127.0.0.1"
        self._certificate("server", *signed, "-addext", names)
        self._certificate("operator", *signed)

    def _certificate(self, name: str, *options: str) -> None:
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subject = ["-subj", f"/CN={name}", "-days", "2"]
        run(["openssl", "req", "-x509", *key, *files, *subject, *options], cwd=self.folder)

    def path(self, name: str) -> str:
        return str(self.folder / name)

    def read(self, name: str) -> str:
        return (self.folder / name).read_text()
