"""The W3C extended log format, which CloudFront and IIS write. Its header is a line that opens with `#Fields:`."""

import re

# The line does not show which of these the rows have.
W3C_DELIMITERS = (b"\t", b" ")
OTHER_DIRECTIVE = re.compile(rb"#(?:Version|Software|Date|Start-Date|End-Date|Remark): [^\t\n]*")
_FIELDS = re.compile(rb"#Fields: +([^,;|\n]+)")


def listed_fields(line: bytes) -> tuple[str, ...]:
    found = _FIELDS.fullmatch(line)
    return tuple(found[1].decode(errors="replace").split()) if found else ()
