"""Loading certificates and keys, and saying what is wrong with one."""

import ssl
from pathlib import Path

from protocol.errors import GpbError

# OpenSSL 3's X509_V_ERR_* codes for the rules of RFC 5280 that only VERIFY_X509_STRICT applies.
_STRICT_CODES = range(80, 95)
_NOT_A_PAIR = ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED")


def trusting(ca_file: Path | None) -> ssl.SSLContext:
    """Return a TLS context that trusts the authorities in `ca_file`, or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise GpbError(f"cannot load the CA file {ca_file}: {error}") from None


def load_identity(context: ssl.SSLContext, cert_file: Path, key_file: Path | None, passphrase: str | None) -> None:
    """Load the client's certificate and key into `context`. With no `key_file`, the key is in `cert_file`."""
    key, encrypted = key_file or cert_file, False

    def give_passphrase() -> bytes:
        """Return the passphrase of an encrypted key. Without this callback, OpenSSL would prompt on the terminal."""
        nonlocal encrypted
        encrypted = True
        if not passphrase:
            raise GpbError(f"the client key {key} needs a passphrase; set GPB_KEY_PASSPHRASE or --key-passphrase-file")
        return passphrase.encode(errors="surrogateescape")

    try:
        context.load_cert_chain(cert_file, key_file, give_passphrase)
    except (OSError, ValueError) as error:  # the second is for a passphrase that is too long
        if isinstance(error, ssl.SSLError) and error.reason in _NOT_A_PAIR:
            raise GpbError(f"the client key {key} does not belong to the certificate {cert_file}") from None
        if encrypted:
            raise GpbError(f"the passphrase of the client key {key} is wrong") from None
        with_key = f" with the key {key_file}" if key_file else ""
        raise GpbError(f"cannot load the client certificate {cert_file}{with_key}: {error}") from None


def untrusted_error(broker: str, error: ssl.SSLCertVerificationError) -> GpbError:
    """Return the error that tells the user why the broker's certificate was not trusted."""
    if error.verify_code in _STRICT_CODES:
        return GpbError(
            f"the certificate of {broker} or its CA fails the strict X.509 checks of Python 3.13 and later "
            f"({error.verify_message}); issue both again as docs/deployment.md shows"
        )
    return GpbError(f"the certificate of {broker} is not trusted; check --ca-file ({error})")
