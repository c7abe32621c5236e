"""Telling which legacy code page a file is in.

General detectors need whole sentences, and a table has only a few names. So each code page is judged by whether it
turns those into well-formed words of its own script.
"""

import re

WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüýß"
CENTRAL = "áäąăâčćďéěęíîĺľłńňóôöőŕřšśşťţúůüűýžźż"
SIGNS = "[\u00a0€£°µ§©\u2013\u2014]|(?<=m)[²³]|(?<![a-z])[\u201c\u201e\u2018]|[\u201d\u201c](?![a-z])|\u2019"


def _latin(letters: str) -> str:
    """Accents stand among plain letters, and a capital does not follow a small letter."""
    accent = f"(?:[{letters}]|(?<![a-z])[{letters.replace('ß', '').upper()}])"
    return rf"(?<=[A-Za-z]){accent}{{1,3}}|{accent}{{1,3}}(?=[A-Za-z])|\b[àèé]\b|{SIGNS}"


# In order of preference, as a few bytes can be well-formed in several.
WELL_FORMED = {
    "cp1252": _latin(WESTERN),
    "cp1250": _latin(CENTRAL),
    "cp1251": rf"\b(?:[\u0410-\u042f]?[\u0430-\u045f]+|[\u0400-\u042f]+)\b|№|{SIGNS}",
    "cp850": _latin(WESTERN),
    "mac_roman": _latin(WESTERN),
    "euc_kr": "[\uac00-\ud7a3]",
    "gb2312": "[\u3000-\u303f\u4e00-\u9fff\uff00-\uff5e]",
    "cp932": "[\u3000-\u30ff\u4e00-\u9fff\uff00-\uff5e]",
    "gb18030": "[\u3000-\u303f\u4e00-\u9fff\uff00-\uff5e]",
}
SUPERSETS = {"euc_kr": "cp949", "gb2312": "gb18030"}


def guess_code_page(sample: bytes) -> str | None:
    shares = {code_page: _well_formed_share(sample, code_page) for code_page in WELL_FORMED}
    best = max(shares, key=shares.__getitem__)
    return SUPERSETS.get(best, best) if shares[best] >= 0 else None


def _well_formed_share(sample: bytes, code_page: str) -> float:
    try:
        text = sample.decode(code_page)
    except UnicodeError:
        return -1
    ill_formed = re.sub(WELL_FORMED[code_page], "", text)
    return 1 - _count_non_ascii(ill_formed) / max(_count_non_ascii(text), 1)


def _count_non_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))
