"""Addresses such as s3://KEY:SECRET@BUCKET/FOLDER, whose secrets are never shown or stored."""

import re

# People paste a secret as it is, so it may hold a slash or an @. A path keeps only one slash
# after the scheme. Outside S3, digits after the colon are a port, as in hdfs://HOST:8020/a@b.
_KEYS = re.compile(
    r"(?P<scheme>\bs3a?://?|\w://(?![^/:@\s]*:\d+[/?]))"
    r"(?P<key>[^/:@?\s]*):(?P<secret>[^@\s]*(?:@[^/@\s]*)*)@",
    re.IGNORECASE,
)
_SECRET_OPTION = re.compile(
    r"(?P<name>[?&](?:[\w-]*(?:secret|token|password|signature)[\w-]*|sig)=)[^&\s'\"]+",
    re.IGNORECASE,
)
_ADDRESS_WORD = re.compile(r"(?P<flag>--[\w-]+=)?(?P<address>\w+://.*)", re.DOTALL)

_given: dict[str, str] = {}
"""Addresses with secrets, by their form without them."""


def without_secrets(text: str) -> str:
    """`text` without the keys and tokens of any address in it."""
    return _SECRET_OPTION.sub(r"\g<name>…", _KEYS.sub(r"\g<scheme>", text))


def split_keys(address: str) -> tuple[str, tuple[str, str] | None]:
    """The address without its KEY:SECRET@, and those two if it has them."""
    if found := _KEYS.match(address):
        return found["scheme"] + address[found.end() :], (found["key"], found["secret"])
    return address, None


def set_aside(address: str) -> str:
    """The address without its secrets, which only `as_given` brings back."""
    public = without_secrets(address)
    if public != address:
        _given[public] = address
    return public


def as_given(address: str) -> str:
    """The address with the secrets that were set aside from it, if any were."""
    return _given.get(address, address)


def public_word(word: str) -> str:
    """A word of the command line, with its secrets set aside if it is an address."""
    found = _ADDRESS_WORD.fullmatch(word)
    return (found["flag"] or "") + set_aside(found["address"]) if found else word
