"""TLS for the clients of Kafka, Redis and a schema registry."""

import ssl

from stream_stlf.exceptions import SettingsError


def tls_context(authority: str | None, certificate: str | None, key: str | None, prefix: str) -> ssl.SSLContext:
    """A client's context from PEM files, whose settings are named `prefix` and then `ca`, `cert` and `key`."""
    try:
        context = ssl.create_default_context(cafile=authority)
        if authority:  # From 3.13 on, Python would refuse a CA as plain `openssl req` makes it, without key usage.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if certificate:
            context.load_cert_chain(certificate, key, password="")  # Without one, OpenSSL would prompt for it.
    except OSError as error:
        raise SettingsError(f"cannot load {prefix}ca, {prefix}cert or {prefix}key: {error}") from None
    return context
