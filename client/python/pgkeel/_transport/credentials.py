"""Tokens and certificates. Files are read for each new stream, so rotation needs no restart."""

from pathlib import Path
from typing import NamedTuple

from pgkeel._options import Options, checked_token
from pgkeel.errors import OperationalError


class Certificates(NamedTuple):
    authorities: bytes | None
    key: bytes | None
    chain: bytes | None


def read_certificates(options: Options) -> Certificates | None:
    if not options.tls:
        return None
    return Certificates(
        _read_pem("ca_file", options.ca_file, "CERTIFICATE"),
        _read_pem("key_file", options.key_file, "PRIVATE KEY"),
        _read_pem("cert_file", options.cert_file, "CERTIFICATE"),
    )


def read_headers(options: Options) -> tuple[tuple[str, str], ...]:
    token = options.token
    if options.token_file is not None:
        text = _read("token_file", options.token_file).decode("utf-8-sig", "replace")
        token = checked_token("The content of token_file", text.strip())
    return () if token is None else (("authorization", f"Bearer {token}"),)


def _read_pem(option: str, path: str | None, label: str) -> bytes | None:
    if path is None:
        return None
    content = _read(option, path)
    if f"{label}-----".encode() not in content:
        raise OperationalError(f"{option} has no {label.lower()} in PEM format.")
    return content


def _read(option: str, path: str) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        # Without the path, which may be the secret itself, given to the wrong option.
        raise OperationalError(f"Cannot read {option}: {error.strerror}.") from None
