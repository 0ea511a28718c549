"""A site's key, and the card that it gives to the others: a self-signed certificate with its name and address."""

import os
import re
import stat
import tomllib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .. import limits
from ..errors import InputError
from ..files import write_failure
from ..options.texts import is_site_name

CARD = ".card"
KEY = ".key"
# Every card has this host name, since a handshake shows that in the clear. A site is known by its whole certificate.
TLS_NAME = "destress-mpi"
ADDRESS_SCHEME = "destress://"
LIFETIME = timedelta(days=730)
CLOCK_SLACK = timedelta(hours=1)  # a new card is valid at once on clocks that are this far behind
MOST_FILE_BYTES = 2**14
_ADDRESS = re.compile(r"(?P<host>[A-Za-z0-9]([A-Za-z0-9.-]{0,252})|\[[0-9A-Fa-f:.]+\]):(?P<port>[1-9][0-9]{0,4})")
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|\[::1\]")
_SIGNED = b"destress-mpi message: "  # so that no such signature can serve in a handshake or on a card
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Card:
    """What the others know of a site."""

    name: str
    address: str | None  # None for a site that only dials out
    certificate: x509.Certificate

    @classmethod
    def parse(cls, pem: bytes, origin: object) -> "Card":
        try:
            certificate = x509.load_pem_x509_certificate(pem)
            certificate.verify_directly_issued_by(certificate)
            (common_name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
            other_names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            may_sign_others = certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound) as error:
            raise InputError(f"{origin} is damaged, or was not made by `destress-mpi key`.") from error
        name = str(common_name.value)
        uris = other_names.get_values_for_type(x509.UniformResourceIdentifier)
        address = uris[0].removeprefix(ADDRESS_SCHEME) if uris else None
        if may_sign_others or not is_site_name(name) or not (address is None or _is_address(address)):
            raise InputError(f"{origin} was not made by `destress-mpi key`.")
        return cls(name, address, certificate)

    def has_signed(self, message: bytes, signature: bytes) -> bool:
        public = self.certificate.public_key()
        if not isinstance(public, ec.EllipticCurvePublicKey):
            return False
        try:
            public.verify(signature, _SIGNED + message, ec.ECDSA(hashes.SHA256()))
        except InvalidSignature:
            return False
        return True

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(_PEM)

    @property
    def fingerprint(self) -> str:
        """Of the name, the address and the key together: 160 bits of SHA-256, in groups that can be read aloud."""
        return self.certificate.fingerprint(hashes.SHA256())[:20].hex(" ", 2)

    def line(self) -> str:
        return f"{self.fingerprint}  {self.name} ({self.address or 'dials out only'})"

    def check_dates(self) -> None:
        """TLS would refuse it too, but without a word on why."""
        now = datetime.now(UTC)
        start = self.certificate.not_valid_before_utc
        end = self.certificate.not_valid_after_utc
        clock = f"this machine's clock says {now:%Y-%m-%d %H:%M} UTC"
        if now < start:
            raise InputError(
                f"the card of {self.name} is valid only from {start:%Y-%m-%d %H:%M} UTC, and {clock}. "
                "Either this clock is wrong, or that of the machine that made the card."
            )
        if now > end:
            raise InputError(
                f"the card of {self.name} expired on {end:%Y-%m-%d}, and {clock}. If that clock is right, the site "
                "must run `destress-mpi key` again, and send all others its new card."
            )


@dataclass(frozen=True, repr=False)
class Key:
    """What stays at a site."""

    card: Card
    private_pem: bytes
    listen: str | None  # where its server binds

    def sign(self, message: bytes) -> bytes:
        private = serialization.load_pem_private_key(self.private_pem, password=None)
        assert isinstance(private, ec.EllipticCurvePrivateKey)
        return private.sign(_SIGNED + message, ec.ECDSA(hashes.SHA256()))


def _is_address(text: str) -> bool:
    match = _ADDRESS.fullmatch(text)
    return bool(match and int(match["port"]) < 2**16)


def make_key(name: str, address: str | None, listen: str | None, now: datetime | None = None) -> Key:
    if not is_site_name(name):
        raise InputError(f"a site's name is a letter and then up to 39 letters, digits, - or _; not {name!r}.")
    for flag, value in (("--address", address), ("--listen", listen)):
        if value is not None and not _is_address(value):
            raise InputError(f"{flag} must be HOST:PORT, such as cleveland.example:8443; not {value!r}.")
    if listen and not address:
        raise InputError("--listen needs --address, at which the others reach that port.")
    if address and not listen:
        host, _, port = address.rpartition(":")
        listen = address if _LOOPBACK.fullmatch(host) else f"[::]:{port}"

    private = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    other_names: list[x509.GeneralName] = [x509.DNSName(TLS_NAME)]
    if address:
        other_names.append(x509.UniformResourceIdentifier(ADDRESS_SCHEME + address))
    now = now or datetime.now(UTC)
    uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    certificate = (
        x509.CertificateBuilder(subject, subject, private.public_key(), x509.random_serial_number())
        .not_valid_before(now - CLOCK_SLACK)
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectAlternativeName(other_names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(uses, critical=False)
        .sign(private, hashes.SHA256())
    )
    private_pem = private.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Key(Card(name, address, certificate), private_pem, listen)


def write_key(key: Key, folder: Path) -> tuple[Path, Path]:
    """Returns the paths of the key and the card. Neither may exist."""
    name = key.card.name
    key_path = folder / f"{name}{KEY}"
    card_path = folder / f"{name}{CARD}"
    for path in (key_path, card_path):
        if os.path.lexists(path):
            raise InputError(f"{path} exists. To replace it, move it away; all others then need the new card.")
    lines = [f"# The secret key of the site {name}. Show it to nobody."]
    if key.listen:
        lines.append(f'listen = "{key.listen}"')
    lines += [f'key = """\n{key.private_pem.decode()}"""', f'card = """\n{key.card.pem.decode()}"""\n']
    _create(key_path, "\n".join(lines).encode(), mode=0o600)
    _create(card_path, key.card.pem, mode=0o644)
    return key_path, card_path


def _create(path: Path, content: bytes, mode: int) -> None:
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
    except OSError as error:
        raise write_failure(path, error) from error


def _read(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(MOST_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error


def read_key(path: Path) -> Key:
    content = _read(path)
    try:
        values = tomllib.loads(content.decode())
        private_pem = values["key"].encode()
        public = serialization.load_pem_private_key(private_pem, password=None).public_key()
        card = Card.parse(values["card"].encode(), path)
        listen = values.get("listen", card.address)
        is_whole = public == card.certificate.public_key() and (listen is None or _is_address(listen))
    except (ValueError, KeyError, TypeError, AttributeError, UnsupportedAlgorithm):
        is_whole = False  # A parser's own message might quote the key.
    if not is_whole:
        raise InputError(f"{path} is damaged, or is not the file NAME{KEY} that `destress-mpi key` wrote.")
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"other users of this machine have access to {path}. Run `chmod 600` on it.")
    return Key(card, private_pem, listen)


def _natural_order(name: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())]


def read_cards(folder: Path, key: Key) -> list[Card]:
    """In the order of their agents. The key's own must be among them."""
    if not folder.is_dir():
        raise InputError(f"--sites {folder} is no folder. Make one that holds every site's file NAME{CARD}.")
    cards = []
    for path in sorted(folder.glob(f"[!.]*{CARD}")):
        card = Card.parse(_read(path), path)
        if card.name != path.stem:
            raise InputError(f"{path} is the card of {card.name}. A card keeps the name that it was made with.")
        cards.append(card)
    own = next((card for card in cards if card.name == key.card.name), None)
    if own is None:
        raise InputError(f"{folder} lacks this site's own card. Copy {key.card.name}{CARD} there.")
    if own != key.card:
        raise InputError(f"the card of {own.name} in {folder} does not go with this key, which has {key.card.line()}.")
    if not 2 <= len(cards) <= limits.SITES:
        raise InputError(f"{folder} must hold the cards of 2 to {limits.SITES} sites, and has {len(cards)}.")
    return sorted(cards, key=lambda card: _natural_order(card.name))
