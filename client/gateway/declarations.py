"""What a text file declares at its start: its encoding, and where it redirects to. No I/O.

The sandbox stops every redirect by `<meta>`, since one could call another site without a click.
So the gateway repeats those that stay within the dataset as a `Refresh` header.
"""

import codecs
import re
from contextlib import suppress
from html.parser import HTMLParser
from urllib.parse import quote, urljoin, urlsplit

START_BYTES = 4096  # HTML wants the encoding within 1024 bytes, and real pages overshoot

_LABEL = r"([A-Za-z0-9_-]{1,40})"
_CHARSET = re.compile(rf"""charset\s*=\s*["']?{_LABEL}""", re.IGNORECASE)
_CSS_OR_XML_CHARSET = re.compile(rf"""(?:@charset |<\?xml[^>]*encoding=)["']{_LABEL}""")
_REFRESH = re.compile(r"\s*([0-9]{1,9})[0-9.]*[\s;,]+(?:url\s*=\s*)?(.+)", re.IGNORECASE)
_PLAIN_IN_A_URL = "/%?#&=+,:@!$()*;"


class _MetaTags(HTMLParser):
    """The encodings and the refreshes that the `<meta>` tags of a text name, in order."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.charsets: list[str] = []
        self.refreshes: list[str] = []
        with suppress(AssertionError):  # how the parser refuses a malformed `<![`
            self.feed(text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag != "meta":
            return
        values = {name: value or "" for name, value in attrs}
        header = values.get("http-equiv", "").lower()
        if "charset" in values:
            self.charsets += _CHARSET.findall(f"charset={values['charset']}")
        elif header == "content-type":
            self.charsets += _CHARSET.findall(values.get("content", ""))
        elif header == "refresh":
            self.refreshes.append(values.get("content", ""))


def declared_headers(media_type: str, start: bytes, path: str) -> dict[str, str]:
    """The headers for a text file that begins with `start`, and has the URL path `path`."""
    is_html = media_type == "text/html"
    charset = _charset(start.decode("latin-1"), is_html)
    headers = {"Content-Type": f"{media_type}; charset={charset}"}
    if is_html:
        refreshes = _MetaTags(start.decode(charset, "replace")).refreshes
        first_refresh = _local_refresh(refreshes[0], path) if refreshes else None
        if first_refresh:
            headers["Refresh"] = first_refresh
    return headers


def _charset(text: str, is_html: bool) -> str:
    """The declared encoding, or else UTF-8. A browser lets a byte order mark override it."""
    if is_html:
        labels = _MetaTags(text).charsets
    else:
        match = _CSS_OR_XML_CHARSET.match(text)
        labels = [match[1]] if match else []
    for label in labels:
        with suppress(LookupError, ValueError):
            # The declaration was read as ASCII, so one of UTF-16, for example, is wrong.
            if b"<meta>".decode(label, "replace") == "<meta>":
                is_alias_of_utf8 = codecs.lookup(label).name == "utf-8"
                return "utf-8" if is_alias_of_utf8 else label
    return "utf-8"


def _local_refresh(content: str, path: str) -> str | None:
    """A refresh as a header's value, or None unless it leads to a path of this gateway."""
    match = _REFRESH.match(content)
    if not match:
        return None
    seconds = match[1]
    target = quote(match[2].strip().strip("\"'"), _PLAIN_IN_A_URL, errors="replace")
    if urlsplit(target).scheme or target.startswith("//"):
        return None
    # With exactly one slash in front and backslashes quoted, no browser can see a host in it.
    joined = urljoin(path, target).lstrip("/")
    return f"{seconds}; url=/{joined}"
