"""Make a site's key, which stays with it, and its card, which goes to the other sites."""

from pathlib import Path

from .arguments import Parser


def run(words: list[str]) -> int:
    parser = Parser("key", __doc__)
    parser.add_argument("name", metavar="NAME", help="the site's; the files are NAME.key and NAME.card")
    parser.add_argument("--address", metavar="HOST:PORT", help="where the others reach it (default: it only dials out)")
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="where that arrives (default: the same port, on all addresses)"
    )
    arguments = parser.parse_args(words)
    from ..sites.cards import make_key, write_key  # only now, so that --help needs no extra

    key = make_key(arguments.name, arguments.address, arguments.listen)
    key_path, card_path = write_key(key, Path())
    print(f"wrote {key_path}, which is secret and stays here, and {card_path}, which goes to every other site")
    print(f"its fingerprint, for them to compare by another way than the card came: {key.card.line()}")
    return 0
