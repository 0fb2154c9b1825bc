"""A node's key, and the centre's certificates."""

import datetime
import ipaddress
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import ec

from fedfwer.files.atomic import write_bytes
from fedfwer.flower.programs import LOOPBACK, make_private, privately
from fedfwer.support.errors import FedfwerError

_AUTHORITY = x509.Name.from_rfc4514_string("CN=fedfwer study authority")
_AUTHORITY_DAYS, _SERVER_DAYS = 3650, 825
_OTHER_KEY_USES = """digital_signature content_commitment key_encipherment data_encipherment key_agreement
    encipher_only decipher_only"""


def node_key(path: Path) -> Path:
    """Make the key at `path` unless it is there, and return the file of its public half."""
    key = _private_key(path).public_key()
    public = path.with_name(f"{path.name}.pub")
    write_bytes(public, key.public_bytes(forms.Encoding.OpenSSH, forms.PublicFormat.OpenSSH) + b"\n")
    return public


def check_public_key(path: str) -> None:
    try:
        key = forms.load_ssh_public_key(Path(path).read_bytes())
    except OSError as error:
        raise FedfwerError(
            f"cannot read {path}: {error.strerror}. Name the file that the site sent."
        ) from None
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise FedfwerError(
            f"{path} is not a public ECDSA key; ask the site for its file that ends in .key.pub."
        )


def write_certificates(folder: Path, host: str) -> None:
    """Keep the authority (ca.key, ca.crt) that the sites know, and have it sign server.pem for `host` and loopback."""
    is_new = not (folder / "ca.key").exists()
    if is_new and (folder / "ca.crt").exists():
        raise FedfwerError(
            f"{folder} has a ca.crt but not its ca.key; restore the key, or name another --folder and send the "
            "sites its ca.crt."
        )
    authority = _private_key(folder / "ca.key")
    if not (folder / "ca.crt").exists():
        uses = dict.fromkeys(_OTHER_KEY_USES.split(), False)
        signs_certificates = x509.KeyUsage(key_cert_sign=True, crl_sign=True, **uses)
        extensions = x509.BasicConstraints(ca=True, path_length=0), signs_certificates
        write_bytes(folder / "ca.crt", _issue(authority, _AUTHORITY, authority, _AUTHORITY_DAYS, *extensions))
    server = _private_key(folder / "server.key", forms.PrivateFormat.PKCS8)
    subject = x509.Name.from_rfc4514_string("CN=fedfwer link")
    names = x509.SubjectAlternativeName(map(_name, dict.fromkeys([host, LOOPBACK, "localhost"])))
    write_bytes(folder / "server.pem", _issue(authority, subject, server, _SERVER_DAYS, names))


def _private_key(
    path: Path, form: forms.PrivateFormat = forms.PrivateFormat.OpenSSH
) -> ec.EllipticCurvePrivateKey:
    """Read a key, after making it if there is none. Only its owner can read it."""
    if not path.exists():
        made = ec.generate_private_key(ec.SECP384R1())
        with privately():
            write_bytes(path, made.private_bytes(forms.Encoding.PEM, form, forms.NoEncryption()))
    make_private(path)
    load = forms.load_ssh_private_key if form == forms.PrivateFormat.OpenSSH else forms.load_pem_private_key
    try:
        key = load(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise FedfwerError(
            f"{path} is not a private ECDSA key without a passphrase; restore it, or remove it to get a new one."
        )
    return key


def _name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        return x509.DNSName(host)


def _issue(
    authority: ec.EllipticCurvePrivateKey,
    subject: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    days: int,
    *extensions: x509.ExtensionType,
) -> bytes:
    start = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1)  # For a site with a slow clock.
    builder = x509.CertificateBuilder(
        issuer_name=_AUTHORITY,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
    )
    builder = builder.not_valid_before(start).not_valid_after(start + datetime.timedelta(days=days))
    for extension in (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()),
        *extensions,
    ):
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
    return builder.sign(authority, hashes.SHA256()).public_bytes(forms.Encoding.PEM)
