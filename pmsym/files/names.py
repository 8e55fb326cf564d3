"""What a column's name says of it: whether it is a clock, in which unit, or a group."""

import functools
import re
import unicodedata

_TIME = re.compile(
    r"t|(elapsed|peak)?(time|zeit)(stamp|s|ms|us|ns)?|date(time)?|datum|xvalue|xaxis"
)
_WEEK_SYSTEM = "(iso|epi|mmwr|cdc|calendar)?"
#: The words for each unit of a clock. A "step" counts something real, and a "row" only the rows.
_UNITS = {
    "year": f"{_WEEK_SYSTEM}(years?|yr)|yyyy|yy|jahr|ann[eé]e|a[nñ]o|anno|jaar|år|winter",
    "quarter": "quarters?|qtr|quartal|trimestre",
    "month": "months?(ofyear|no|num(ber)?)?|mon|mo|mm|monat|mois|mes|maand",
    "week": f"{_WEEK_SYSTEM}(weeks?|wk)(ofyear|no|nr|num(ber)?)?|woy|(kalender)?woche|kw|semaine"
    "|semana(epidemiol[oó]gica)?",
    "season": "seasons?|saison|period|half|semester",
    "day": "days?|dd|dy|doy|jday|yday|julian|dayof(year|month)|tag|jour|d[ií]a",
    "hour": "hours?|hrs?|hh|stunde|heure",
    "minute": "minutes?|min|mn",
    "second": "seconds?|secs?",
    "ms": "ms",
    "time": "time|timestamp|stamp|datetime|date|datum|fecha|temps|zeit|uhrzeit|hhmm|elapsed|millis",
    "step": "steps?|iter|iterations?|generations?|gen|cycle|census|survey",
    "row": "index|idx|i|k|n|no|nr|id|row|sample|sequence|scan|record|obs|unnamed0|x|",
}
#: Words that may follow a unit and leave it one, as in `year_collected` and `time_ms`.
_AFTER = re.compile(r"of|no|nr|num(ber)?|id|index|utc|gmt|local|[mnuµ]?s|min|h|start|\w+ed|")
TIME_UNIT = re.compile(r"(?i)[mnuµ]?s|sec|seconds?|min|h")
_SHORT = ("mm", "mo", "dd", "dy", "hh", "min", "mn", "ms")
_GROUP = re.compile(
    r"(species|sp|taxon|site|series|group|plot|run|trial|rep(licate)?|station|treatment|subject"
    r"|location|region|country|sensor|channel|device|colony|strain|transect|main|lake|tank)"
    r"(id|no|nr|name|code)?|id"
)


def plain_name(name: str) -> str:
    """A name without its unit, case or punctuation, for matching."""
    folded = unicodedata.normalize("NFC", name.casefold())
    return re.sub(r"(?<=.)([(\[<].*|[ ,] *#.*|, .*)|[\W_]", "", folded)


@functools.lru_cache(maxsize=1024)
def unit_of(name: str) -> str | None:
    """The unit of a clock that could have this name, such as "year" for `brood.year`."""
    bare = re.sub(r"(?<=.)([(\[<]|, ).*", "", name)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())
    if _TIME.fullmatch(plain_name(name)) or (words[:1] == ["t"] and _AFTER.fullmatch(words[-1])):
        return "time"
    tried = [plain_name(name)]
    if len(words) > 1 and "per" not in words and "/" not in bare.lower().replace("date/", ""):
        if _AFTER.fullmatch(words[1]):
            tried.append(words[0])
        tried.append(words[-1])
    for word in tried if name else []:
        for unit, spelling in _UNITS.items():
            # A word for a row's number, or one as short as mm, counts only as the whole name.
            telling = word == tried[0] or (unit != "row" and word not in _SHORT)
            if telling and re.fullmatch(spelling, word):
                return unit
    return None


def clock_rank(name: str) -> int:
    """2 for a name that means time, 1 for one that may mean a clock, and else 0."""
    if _TIME.fullmatch(word := plain_name(name)):
        return 2
    return int(bool(word) and word != "x" and unit_of(name) is not None)


def names_groups(name: str) -> bool:
    """Whether a name, such as `site`, is that of a column which tells series apart."""
    return bool(_GROUP.fullmatch(plain_name(name)))


def split_delay(name: str) -> tuple[str, int]:
    """A covariate's own name and its delay in steps: "rain:1" gives ("rain", 1)."""
    delayed = re.fullmatch(r"(.+):(\d{1,3})", name)
    return (delayed[1], int(delayed[2])) if delayed else (name, 0)
