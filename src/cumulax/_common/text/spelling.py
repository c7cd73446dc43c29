"""Text as editors and spreadsheets save it, and names as people type them."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from . import limits

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

# Unicode's own folding (NFKC) would also turn 10² into 102.
LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u00a0\u2007\u2009\u202f\u3000\u2212\u2013", "     --"
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The whole of a file or a pipe, unless it is too large."""
    what, remedy = f"Bytes in {path}", "Check that this is the right file, or split it."
    limits.check(path.stat().st_size, limit, what, remedy)
    content = bytearray()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            content += block
            limits.check(len(content), limit, what, remedy)
    return bytes(content)


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The text with Unix line ends, and whether its code page had to be guessed."""
    encoding = _marked_encoding(content) or encoding
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'Unknown `encoding` "{encoding}". Give one such as "cp1251".') from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"{path} is not {encoding} text at byte {error.start}. Save it as UTF-8."
            ) from None
        # Every Windows code page spells digits, separators and Latin letters alike.
        text, guessed = content.decode("cp1252", "replace"), True
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Unpack it, or save it as UTF-8 text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "```" in text:
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return text, guessed


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and not low.count(0):
            return encoding
    return None


def normal(name: str) -> str:
    """One spelling for all the ways in which Unicode can write a name."""
    return unicodedata.normalize("NFC", name.translate(LOOKALIKES))


def fold(name: str) -> str:
    """A name without its letter case and extra spaces, for comparing with others."""
    # The apostrophe is what keeps a name from being a formula in a CSV.
    return " ".join(normal(name).lstrip("'").split()).casefold()


def quoted(value: object, width: int = 60) -> str:
    """A user's value, short enough for a message and with no control characters."""
    shown = repr(value)
    return shown if len(shown) <= width else shown[: width - 3] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists the others."""
    names = list(dict.fromkeys(known))
    if not names:
        return "There are none to choose from."
    folded = {fold(other)[:100]: other for other in names}
    nearest = difflib.get_close_matches(fold(name)[:100], folded, n=1, cutoff=0.5)
    listed = ", ".join(map(quoted, names[:24])) + (", ..." if len(names) > 24 else "")
    offer = f"Did you mean {quoted(folded[nearest[0]])}? " if nearest else ""
    return f"{offer}The choices are {listed}."
