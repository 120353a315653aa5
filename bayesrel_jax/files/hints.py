"""What the name of a column suggests, where it is not one of the usual names.

A hint never gives a column its role alone. It settles what the column's values leave open.
"""

import enum
import re

from bayesrel_jax.files import vocabulary as words


class Hint(enum.Enum):
    """What a name suggests of its column."""

    NONE = enum.auto()
    TIME = enum.auto()
    COUNT = enum.auto()
    ATTRIBUTE = enum.auto()  # such as a site or a load, unless its values clearly say otherwise
    HARMLESS = enum.auto()  # such as a cost or a serial number, whatever its values


def _any_word(alternatives: str, *, plurals: bool = True) -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(alternatives.split())}){'s?' * plurals}\b")


_HARMLESS = re.compile(
    r"cost|kost|co[uû]t\b|price|preis|prix|precio|(?<!at)temp(?!s\b|o)|celsius|kelvin|fahrenheit|serial"
    r"|seriennr|seriennummer|volt|humid|down ?time|outage|labou?r|man ?hours|mttr|\bttr\b|\bid\b"
    r"|(repair|fix|lead|wait|waiting|response) (time|duration|h|hours|hrs|days|min|minutes)\b"
    r"|to (repair|fix|restore)|(model|build|manufacture) year|year (built|made|of)"
    r"|\b(usd|eur|euros?|gbp|chf|dollars?|deg[cf]?|degrees|kg|lbs?|rpm|psi|[km]pa|k[vwn])\b"
    r"|\b[kmg]?hz\b|(inspected|tested|checked|reported|entered) by"
)
_TIME = _any_word(
    "time age life entry enter entered exit start started begin began since until till end ended "
    "stop lower upper left right before after seen observed observation follow followup trunc\\w* "
    "inspection bound odometer mileage onset"
)
_COUNT = _any_word(
    "n nrep rep replicate repeat count qty quantity freq frequency units pcs pieces multiplicity "
    "population tested inspected failures failed defects faults returns risk observations"
)
_ATTRIBUTE = _any_word(
    "site location plant factory facility depot station region country city zone area building "
    "room floor line bay cell rack slot position channel stand bench chamber oven furnace lab "
    "batch lot group class category type kind model version revision rev firmware variant grade "
    "code key ref reference tag label name no nr index row rank order ticket job wo invoice part "
    "pn sku barcode zip postcode phone customer client supplier vendor maker manufacturer operator "
    "technician tech inspector engineer crew team shift priority severity rating score level "
    "comment note remark description ambient load stress strain pressure force torque speed "
    "current amp power watt flow vibration altitude latitude longitude lat lon mass width "
    "height depth thickness diameter capacity dose ph rh mm cm bar percent pct expense spend fee "
    "charge paid bill budget revenue repaired reported closed sex gender specimen asset "
    "heat thermal amps watts fees charges expenses",
    plurals=False,  # "specimens" counts them
)
_END = _any_word(
    "until till end ended stop stopped observ\\w* obs last final total current censor\\w* "
    "follow\\w* through horizon window seen watched monitored cutoff"
)
_PLANNED = _any_word("design target goal rated nominal warranty planned expected limit next mtbf")
_PERIOD = _any_word("period interval day week month quarter year")
_FAILURES = _any_word(
    "fail failed failure death dead died defect defective fault bug error incident breakdown "
    "repair return returned claim"
)
_SUSPENSIONS = re.compile(r"withdr|remov(ed|als)|suspen|censor|\blost\b|retired|^tts$")
_SURVIVORS = re.compile(r"surviv|unfailed|not failed|non ?fail|passed|running|run ?outs?\b")
_AT_RISK = re.compile(r"\brisk\b|entering")
_INSPECTED = re.compile(r"inspect|tested|examin|checked")
_BY_ROLE = {
    **dict.fromkeys(("time", "lower", "upper", "start", "end", "entry"), Hint.TIME),
    **dict.fromkeys(("count", "failures", "failed", "censored"), Hint.COUNT),
    **dict.fromkeys(("system", "cause", "candidate", "gap", "start_date"), Hint.HARMLESS),
}


def _spelled(name: str) -> str:
    outside, inside = words.name_words(name)
    return " ".join(outside + inside)


def hint_of(name: str) -> Hint:
    """What a column's name suggests. "Age at site" is a time, and "cost per hour" is not."""
    if role := _BY_ROLE.get(words.role_of(name) or ""):
        return role
    spelled = _spelled(name)
    if _HARMLESS.search(spelled) or re.search(r"[$€£¥°%]", name):
        return Hint.HARMLESS
    if _COUNT.search(spelled) or re.search(
        r"\b(no|number) of\b|^(no|nr|num) \w|\w size\b", spelled
    ):
        return Hint.COUNT
    if spelled in ("no", "nr"):  # the row's number, or a count
        return Hint.NONE
    if _TIME.search(spelled) or (words.unit_of(name) and len(spelled) > 1 and spelled != "rev"):
        return Hint.TIME
    if _ATTRIBUTE.search(spelled) or re.search(
        r"\w (number|#)$", f"{spelled}{' #' * ('#' in name)}"
    ):
        return Hint.ATTRIBUTE
    return Hint.COUNT if words.suggests_count(name) else Hint.NONE


def is_aside(name: str) -> bool:
    """Whether a name says that its column is neither a time nor a count."""
    return hint_of(name) in (Hint.HARMLESS, Hint.ATTRIBUTE)


def says_end(name: str) -> bool:
    """Whether a name may be that of the end of observation."""
    return bool(_END.search(_spelled(name))) and not says_planned(name)


def says_planned(name: str) -> bool:
    """Whether a name is of an age that was aimed at, and so perhaps never reached."""
    return bool(_PLANNED.search(_spelled(name)))


def says_period(name: str) -> bool:
    """Whether a name is of a numbered period, as "week" is and "weeks" is not."""
    found = _PERIOD.search(_spelled(name))
    return found is not None and found[0] == found[1]


def says_failures(name: str) -> bool:
    """Whether a name may be of a number of failures."""
    if words.role_of(name) in ("failed", "failures"):
        return True
    other = says_suspensions(name) or says_survivors(name) or is_aside(name) or words.role_of(name)
    return bool(_FAILURES.search(_spelled(name))) and not other


def says_share_failed(name: str) -> bool:
    """Whether a name is like "% failed"."""
    share = "%" in name or re.search(r"percent|pct|fraction|proportion|share", _spelled(name))
    return bool(share and _FAILURES.search(_spelled(name)))


def says_suspensions(name: str) -> bool:
    """Whether a name is of units that left the test unfailed, or of their times."""
    return bool(_SUSPENSIONS.search(_spelled(name))) and "uncensored" not in _spelled(name)


def says_only_suspensions(name: str) -> bool:
    """Whether a name leaves no doubt that its numbers are the times or counts of suspensions."""
    plain = r"suspensions|survivor|unfailed|\bcensored$|^tts$|"
    plain += r"^(number |units )?(removed|withdrawn|withdrawals)$"
    return bool(re.search(plain, words.fold(name)))


def says_survivors(name: str) -> bool:
    """Whether a name is of units that had not failed, which may have stayed on test."""
    return bool(_SURVIVORS.search(_spelled(name))) and words.role_of(name) != "time"


def says_at_risk(name: str) -> bool:
    """Whether a name is of the units that entered a period."""
    return bool(_AT_RISK.search(_spelled(name)))


def says_inspected(name: str) -> bool:
    """Whether a name speaks of an inspection: its age, or how many units it took in."""
    return bool(_INSPECTED.search(_spelled(name))) and words.role_of(name) != "lower"
