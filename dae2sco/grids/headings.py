"""What the heading of a column of machines or costs says: which quantity it holds, and in what unit."""

import re

_SPELLINGS = {"xd1": "xdp", "xpd": "xdp", "xd2": "xdpp", "xppd": "xdpp", "inertia": "h", "damping": "d"}
_SPELLINGS |= {"busnumber": "bus", "busi": "bus", "unit": "id"}
_SPELLINGS |= dict.fromkeys(("mva", "sn", "basemva", "mvabase"), "mbase")
_QUALIFIER = re.compile(r"[(\[%/$€£¥₹,]")  # where the name ends
_MONEY = r"([$€£¥₹]|us\$|(?!cts|mil|pct)[a-z]{3})"  # any currency, but not cents or mills
_PER_UNIT = {"pu|perunit": 1.0, "%|percent|pct": 0.01}
# For each quantity, patterns of the units that it may have, and the factor to the unit in which it is used.
_UNITS = {
    "H": {"s|secs?|seconds?|mws(ec)?/mva|mj/mva|kws/kva|inertia": 1.0},
    "xd": _PER_UNIT | {"transient": 1.0},
    "D": {"pu|perunit|pu/pu|damping": 1.0},
    "mbase": {"mva": 1.0, "kva": 1e-3},
    "c0": {_MONEY + "(/h)?": 1.0},
    "c1": {_MONEY + "/mw(/?h)?": 1.0, _MONEY + "/kw(/?h)?": 1e3},
    "c2": {_MONEY + "/mw(2(/?h)?|h2)": 1.0, _MONEY + "/kw(2(/?h)?|h2)": 1e6},
}
USUAL_UNITS = {"H": "s", "xd": "p.u.", "D": "p.u.", "mbase": "MVA", "c0": "$/h", "c1": "$/MWh", "c2": "$/MW²h"}


def quantity(heading: str) -> str:
    """The name in a heading, in lower case. A prime counts as a p, so that X'd, X''d and Xd differ."""
    bare = _parts(heading)[0].lower()
    primes = len(re.findall("['′’`´]", bare)) + 2 * len(re.findall('["″”]', bare))
    plain = re.sub(r"[^a-z0-9]", "", bare)
    plain += "p" * primes * (plain == "xd")
    return _SPELLINGS.get(plain, plain)


def factor(name: str, heading: str) -> float | None:
    """What brings the numbers under a heading to the usual unit of `name`; None if it says something unknown."""
    return _size(name, _parts(heading)[1])


def _size(name: str, qualifier: str) -> float | None:
    text = re.sub(r"\bin\b", "", qualifier.lower().replace("²", "2"))
    size = 1.0
    for part in re.split(r"[,;]|[)\]]\s*[(\[]", re.sub(r"hr\b|hour\b", "h", text)):
        if unit := re.sub(r"[][()\s.^*·-]", "", part):
            known = [value for pattern, value in _UNITS[name].items() if re.fullmatch(pattern, unit)]
            if not known:
                return None
            size *= known[0]
    return size


def _parts(heading: str) -> tuple[str, str]:
    """The name, and what follows it: "c1 ($/kWh)" and "D pu" have both, and "bus number" has only a name."""
    for name in _UNITS:
        if (found := re.match(rf"{name}[\s_]+(.*)", heading, re.IGNORECASE)) and _size(name, found[1]):
            return name, found[1]
    end = found.start() if (found := _QUALIFIER.search(heading)) else len(heading)
    return heading[:end], heading[end:]
