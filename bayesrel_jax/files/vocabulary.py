"""The words that engineers' tables use: column names, units, statuses and missing values."""

import functools
import re
import unicodedata

FAILURE, SUSPENSION, LEFT, INTERVAL, START, UNKNOWN = range(6)

_UNIT_SPELLINGS = {
    "hours": "h hh hr hrs hour hours stunden heures horas",
    "minutes": "min mins minute minutes",
    "seconds": "s sec secs second seconds",
    "days": "d day days tage jours",
    "weeks": "wk wks week weeks",
    "months": "mo month months",
    "years": "yr yrs year years",
    "cycles": "cyc cycle cycles zyklen",
    "kilocycles": "kcycles kilocycles",
    "km": "km kms kilometer kilometers kilometre kilometres",
    "miles": "mi mile miles",
    "revolutions": "rev revs revolutions",
    **{unit: unit for unit in ("rounds", "operations", "actuations", "landings", "starts")},
}
UNITS = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words.split()}

_STATUS_SPELLINGS = {
    FAILURE: "f,fail,fails,failed,failure,event,dead,died,death,broken,exact,uncensored,"
    "not censored,repair,fault,breakdown,ausfall,ausgefallen",
    SUSPENSION: "s,c,e,rc,susp,suspend,suspended,suspension,cens,censor,censored,right,"
    "right censored,end,ended,end of test,end of observation,eot,survived,survivor,alive,running,"
    "working,operating,in service,ok,not failed,unfailed,no failure,runout,run out,zensiert,"
    "did not fail,still running,still working,still operating,still in service,pass,passed,"
    "test end,test ended,test stopped",
    LEFT: "l,lc,left,left censored",
    INTERVAL: "i,ic,interval,interval censored",
    START: "start",
}
STATUSES = {word: code for code, words in _STATUS_SPELLINGS.items() for word in words.split(",")}
# In a remark, these say that its row is no failure.
DENIAL = re.compile(
    r"\b(suspended|(?<!not )(?<!left )censored|survived|unfailed|end of (test|observation)"
    r"|(no|not|never|without|didn.?t) fail(ed|ure)?(?! (mode|code|analysis|report))"
    r"|still (running|working|operating|in service)|test (ended|stopped|terminated))\b",
    re.I,
)
YES, NO = {"1", "true", "yes", "y", "t"}, {"0", "false", "no", "n"}
MISSING = {"", "*", "-", "–", "—", "?", "na", "n a", "nan", "null", "none", "missing", "."}
INFINITE = {"inf", "infinity", "∞"}
SPREADSHEET_ERROR = re.compile(r"#(div/0!|n/a|name\?|null!|num!|ref!|value!|spill!|#+)", re.I)
SUMMARY = re.compile(
    r"(grand |sub ?)?totals?( (time|hours|failures))?|sum|summe|gesamt|mean|average|avg|median"
    r"|mtbf|mttf|count|min|max|std ?dev|stdev"
)

_FAILURE = r"(failures?|fail|failed|events?)"
_NUMBER = r"(n|no|nr|num|number|count|qty|quantity)( of)?"
_TIME = r"(times?|ages?|life|lives|lifetimes?|duration|mileage|distance|odometer|usage|@)"
_ABOUT_TIME = (
    rf"({_FAILURE}|{_TIME}|cum|cumulative|accumulated|total|test|operating|operation|running|run|"
    r"service|survival|elapsed|observed|system|engine|flight|fatigue|state|to|at|of|in|on|or|"
    r"until|suspension|censoring|f|s|millions?|thousands?)"
)
_THING = (
    r"(system|sys|unit|machine|asset|equipment|vehicle|truck|engine|aircraft|tail|device|item|"
    r"pump|prototype|serial|car|bus|ship|locomotive|turbine|compressor|robot|rig|anlage)"
)
# In these patterns "@" stands for a unit. The first role that matches a whole name wins.
_ROLES = {
    "failed": r"(is |has |did )?(failed|fail|failure|dead|died|death|broken|uncensored)( flag)?"
    r"( y n| yes no)?",
    "censored": r"(is )?(right )?(censored|suspended|suspension|survived|alive)( flag)?"
    r"( y n| yes no)?",
    "status": r"((failure|event|unit|censoring|censor) )?(status|state|condition)( f( or)? s)?|"
    r"event( type| code| indicator| observed| flag)?|f( or)? s|s( or)? f|result|outcome|delta|"
    r"(cens|censor|censoring)( code| type| indicator| flag)?|(failure|failed) (or )?"
    r"(suspension|suspended|censored)|failure indicator|observed|pass( or)? fail|"
    r"zustand|statut|état|estado|stato|статус",
    "failures": rf"({_NUMBER} )?(failures|events)( in interval)?|{_NUMBER} failed|"
    r"(failure|event) counts?",
    "count": rf"n|counts?|qty|quantity|freq|frequency|number in state|{_NUMBER} (units|items)|"
    r"anzahl",
    "system": rf"{_THING}( (id|no|nr|number|name))?|sn|s n",
    "cause": r"((failure|fail) )?(mode|cause|mechanism)( of failure| id| code)?|root cause",
    "candidate": r"candidate .+",
    "gap": r"(gaps?|tbf|inter ?(arrival|failure)s?)( times?)?( @)?|"
    r"((operating|running|run) )?(times?|mileage|distance|@)( @)? "
    rf"(between|since( the)? (last|previous|prior)) ({_FAILURE}|repairs?|breakdowns?|faults?)( @)?",
    "entry": r"(entry|left truncation|truncation|truncated at)( age| time)?( @)?|"
    r"(age|time)( at| of)? entry( @)?|enter( age| time)?( @)?|tl",
    "start_date": r"(start|install|installed|installation|in service|commissioning) date|"
    r"(date )?(installed|commissioned)( on)?",
    "lower": r"(lower|left|low)( bound| limit| time| end)?( @)?|xl|last inspect(ed|ion)( time)?",
    "upper": r"(upper|right|high)( bound| limit| time| end)?( @)?|xr",
    "start": r"(interval |t ?)?(start|from|begin)( time| age)?( @)?",
    "end": r"((interval |test )?(end|to|stop)|t ?stop|t end)( time| age| of test| of observation)?"
    r"( @)?",
    "date": rf"(({_FAILURE}|end|removal) )?(date|date ?time|time ?stamp)( of {_FAILURE})?|"
    r"(date failed|failed on|datum)",
    "time": rf"({_ABOUT_TIME} )*{_TIME}( {_ABOUT_TIME})*|(t|ttf|zeit|temps|tiempo|laufzeit|"
    r"lebensdauer|ausfallzeit|время|runtime|state end time|exit( time| age)?|"
    r"(age|time)( at)? exit)( @)?",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}
TIME_ROLES = {"time", "gap", "date", "lower", "upper", "start", "end"}
# The names that fill one role, and differ in what they say about it.
_NAMES_FOR = {
    "status": ("status", "failed", "censored"),
    "count": ("count", "failures"),
    "lower": ("lower", "start"),
    "upper": ("upper", "end"),
}


def names_for(role: str) -> tuple[str, ...]:
    """The results of `role_of` that fill a role."""
    return _NAMES_FOR.get(role, (role,))


def fold(text: str) -> str:
    """`text` without its case, punctuation and spacing. Numbers and lone marks keep their form."""
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    if re.fullmatch(r"[-+]?\d+([.,]\d+)?", text):
        return re.sub(r"[.,]0+$", "", text)
    return " ".join(re.findall(r"[^\W_]+", text)) or text


def name_words(name: str) -> tuple[list[str], list[str]]:
    """The words of a column's name outside brackets, and inside."""
    name = unicodedata.normalize("NFKC", name[:200]).replace("(s)", " (s)")
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID)|(?<=[^\W\d_])(?=\d)", " ", name)
    brackets = r"[(\[][^)\]]*[)\]]"
    inside = " ".join(re.findall(brackets, name))
    return fold(re.sub(brackets, " ", name)).split(), fold(inside).split()


@functools.lru_cache(maxsize=4096)
def role_of(name: str) -> str | None:
    """What a column with this name holds, if the name is a usual one."""
    words, inside = name_words(name)
    if not words or len(words) > 8:  # longer is a sentence
        return None
    if len(words) == 1 and words[0] in ("s", "d", "min", "mi", "rev", "year", "month"):
        return None  # alone, these are more often something else
    if {"hz", "khz", "mhz", "ghz"} & set(inside):
        return None  # a frequency that is no count
    for spelled in (words, ["@" if word in UNITS else word for word in words]):
        for role, pattern in _PATTERNS.items():
            if pattern.fullmatch(" ".join(spelled)):
                # A legend such as "failed (0 = yes)" may say the opposite of the name.
                legend = role in ("failed", "censored") and ("=" in name or len(inside) > 2)
                return "status" if legend else role
    return None


def unit_of(name: str) -> str | None:
    """The unit of time that a column's name states."""
    words, inside = name_words(name)
    if " f or s" in " ".join(words) or " f s" in " ".join(words):
        words = [word for word in words if word != "s"]
    unit = next((UNITS[word] for word in inside + words if word in UNITS), None)
    scale = next((w for w in inside + words if re.fullmatch(r"millions?|thousands?|10+", w)), None)
    return f"{scale} {unit}" if unit and scale else unit


def suggests_count(name: str) -> bool:
    """Whether an unknown column's name has a word that counts go by."""
    counting = r"n|num|number|counts?|qty|quantity|freq|frequency|weights?|wt|units|failures|"
    counting += r"suspensions|survivors|censored|suspended|removed|failed|multiplicity|"
    counting += r"pcs|pieces|population|samples|specimens"
    naming = r"part|serial|order|lot|batch|model|id|ticket|report|row|line|test|sample|kg|g|lbs?"
    name = re.sub(r"(?i)#|\bno\.? of\b|\bsample size\b", " number ", name)
    words = [word for part in name_words(name) for word in part]
    return any(re.fullmatch(counting, word) for word in words) and not any(
        re.fullmatch(naming, word) for word in words
    )


def is_cumulative(name: str) -> bool:
    """Whether a column's name says that it holds running totals."""
    return bool({"cum", "cumulative", "accumulated", "odometer"} & set(fold(name).split()))
