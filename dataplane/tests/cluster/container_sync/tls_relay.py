"""Puts TLS in front of a loopback server: tls_relay.py DIRECTORY PORT SERVER_PORT.

Its certificate is for localhost. DIRECTORY gets the authority that signed it, as trusted.pem, and
one that did not, as stranger.pem. The relay ends when its standard input closes.
"""

import asyncio
import contextlib
import ssl
import sys
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey as Key

PEM = serialization.Encoding.PEM


def certificate(name: str, key: Key, issuer: str, issuer_key: Key) -> bytes:
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string(f"CN={issuer}"),
        subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime(2020, 1, 1),
        not_valid_after=datetime(2200, 1, 1),
    )
    builder = builder.add_extension(x509.BasicConstraints(name == issuer, None), critical=True)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), False)
    signed: bytes = builder.sign(issuer_key, hashes.SHA256()).public_bytes(PEM)
    return signed


def server_context(directory: Path) -> ssl.SSLContext:
    trusted, stranger, own = (ec.generate_private_key(ec.SECP256R1()) for _ in range(3))
    for name, key in [("trusted", trusted), ("stranger", stranger)]:
        (directory / f"{name}.pem").write_bytes(certificate(name, key, name, key))
    secret = own.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (directory / "own.pem").write_bytes(secret + certificate("localhost", own, "trusted", trusted))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "own.pem")
    return context


async def forward(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with contextlib.closing(sink), contextlib.suppress(OSError):
        while data := await source.read(1 << 16):
            sink.write(data)
            await sink.drain()


async def main(directory: str, port: str, server_port: str) -> None:
    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", int(server_port))
        await asyncio.gather(forward(reader, far_writer), forward(far_reader, writer))

    context = server_context(Path(directory))
    await asyncio.start_server(relay, "127.0.0.1", int(port), ssl=context, reuse_port=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
