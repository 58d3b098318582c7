"""The page's certificate."""

import ssl
import tempfile

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from controller.opcua.pki import Pki, read_chain, read_identity
from controller.settings.station import StationSettings


def tls_context(settings: StationSettings, pki: Pki) -> ssl.SSLContext | None:
    if not settings.uses_tls:
        return None
    if settings.tls_certificate and settings.tls_private_key:
        key = read_identity(settings.tls_certificate, settings.tls_private_key).key
        chain = read_chain(settings.tls_certificate)
    else:
        certificate, key = pki.identity()
        chain = [certificate]
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    with tempfile.NamedTemporaryFile() as file:  # ssl reads nothing but PEM files
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        file.writelines(certificate.public_bytes(Encoding.PEM) for certificate in chain)
        file.flush()
        context.load_cert_chain(file.name)
    return context
