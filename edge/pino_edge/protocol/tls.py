"""TLS credentials from PEM files, checked first so that a bad file is refused by name."""

import ssl
from dataclasses import dataclass
from pathlib import Path

import grpc

from pino_core.support.errors import InputError
from pino_core.support.files import StrPath


@dataclass(frozen=True, kw_only=True)
class Tls:
    """The PEM files of one end of a connection.

    Attributes:
        cert, key: this end's certificate chain and unencrypted private key. A server needs them,
            and a client needs them for mutual TLS.
        ca: the authorities that the other end's certificate must come from. A server that has it
            demands client certificates. A client without it trusts gRPC's public roots.
    """

    cert: StrPath | None = None
    key: StrPath | None = None
    ca: StrPath | None = None

    def server_credentials(self) -> grpc.ServerCredentials:
        ca, key, cert = self._read()
        if key is None or cert is None:
            raise InputError("a TLS server needs a certificate and its key")
        return grpc.ssl_server_credentials([(key, cert)], ca, require_client_auth=ca is not None)

    def channel_credentials(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(*self._read())

    def _read(self) -> tuple[bytes | None, bytes | None, bytes | None]:
        if (self.cert is None) != (self.key is None):
            raise InputError("a TLS certificate and its key must be given together")
        contents = _read_file(self.ca), _read_file(self.key), _read_file(self.cert)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            if self.ca is not None:
                context.load_verify_locations(self.ca)
        except ssl.SSLError as error:
            raise InputError(f"{self.ca} holds no PEM certificate") from error
        try:
            if self.cert is not None:
                context.load_cert_chain(self.cert, self.key, password="")
        except ssl.SSLError as error:
            raise InputError(
                f"{self.cert} and {self.key} are not a PEM certificate and its unencrypted key"
            ) from error
        return contents


def _read_file(path: StrPath | None) -> bytes | None:
    try:
        return None if path is None else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
