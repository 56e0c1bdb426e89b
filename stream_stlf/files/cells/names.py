"""What column names mean, in the languages that load files are commonly published in.

Each pattern is matched against the `words` of a name: lower case, without accents, split at marks and at camel case.
"""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def words(name: str, units: bool = True) -> str:
    """A column's name as plain lower-case words; without `units`, less whatever stands in brackets.

    >>> words("Température_extérieure [°C]"), words("HourEnding (CET)", units=False)
    ('temperature exterieure c', 'hour ending')
    """
    name = unicodedata.normalize("NFKD", name[:300])
    name = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", name))
    if not units:
        name = re.sub(r"\(.*?\)|\[.*?\]", " ", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{3})", " ", name)
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


class Meaning:
    """A test of a column's name. Spaces in the pattern are optional, since `TOTALDEMAND` has none."""

    def __init__(self, pattern: str, whole: bool = False) -> None:
        pattern = pattern.replace(" ", " ?")
        self._whole = whole
        self._pattern = re.compile(f"^(?:{pattern})$" if whole else rf"\b(?:{pattern})\b")

    def __call__(self, name: str) -> bool:
        return bool(self._pattern.search(words(name, units=not self._whole)))


_HOUR = "hours?|hr|he|h|heures?|horas?|ora|stunde|uur|timme|tunti|godz(?:ina)?"
_PERIOD = "period[eo]?|sp|interval|slot|block|half hour|quarter(?: hour)?|qh|isp|ptu|pte|時刻コード"

TIME = Meaning(
    r"\w*(?:date|time|stamp|datum|zeit|fecha)\w*|ts|dt|ds|t|epoch|unix\w*|utc|gmt|when|day|dag|tag|jour|dia|data|"
    rf"tid\w*|aika|czas|start|from|von|end|mtu|year|last (?:changed|updated)|{_HOUR}|{_PERIOD}|日時|日付|年月日|时间|"
    "日期|дата|время|날짜|일시"
)
YEAR = Meaning("year|yr|yyyy|jahr|annee|ano|anno|jaar|年", whole=True)
MONTH = Meaning("month|mon?|mm|monat|mois|mes|mese|maand|月", whole=True)
DAY = Meaning("day(?: of month)?|dd|dy|tag|jour|dia|giorno|dag|日", whole=True)
HOUR = Meaning(
    rf"(?:\w+\s|delivery)?(?:{_HOUR})(?: (?:end|ending|ended|beg\w*|start\w*|number|of day)|\s(?:no|[a-z]{{2}}t|utc))*",
    whole=True,
)
MINUTE = Meaning("minutes?|min|minuto", whole=True)
PERIOD = Meaning(rf"(?:settlement|trading|delivery|time|opr|sett?)? (?:{_PERIOD})(?: (?:id|no|number))?", whole=True)
TIME_OF_DAY = Meaning(r"(?:\w+ )?(?:time|hhmm|zeit|uhrzeit|tijd)(?: of day)?", whole=True)
SETTLEMENT = Meaning("settlement period|sp|half hour")
ZONE = Meaning(r"time zone\w*|tz|utc offset|offset|zeitzone|fuseau")
DAYLIGHT_FLAG = Meaning(r"(?:is )?dst(?: flag)?|repeated hour(?: flag)?|daylight savings?(?: time| flag)?", whole=True)
START = Meaning(r"(?:interval|hour|period)? (?:start|begin)\w*|from|von|ab|debut|desde|inicio|van|hb")
END = Meaning(
    r"(?:interval|hour|period|hr|time|date)? end(?:ing|ed|e)?(?: (?:date|time)\w*)?|he|to|until|bis|fin|hasta|tot"
)
BOOKKEEPING = Meaning(r"(?:issue|creat|updat|publi|modif|export|insert|revis)\w*|last changed|run (?:date|time)\w*")
ISSUED = Meaning(r"issued?(?: (?:at|time|date|utc))*|reference time|run time", whole=True)

_ID = "(?: (?:id|name|no|nr|number|code|key|ref))?"
METER = Meaning(rf"meter(?:ing)?(?: point| serial)?{_ID}|mpan|mprn|nmi|cups|prm|pdl|esiid|zahlpunkt|zahler", whole=True)
PLACE = Meaning(
    r"(?:(?:load|bidding|weather|price|tac) )?(?:site|zone|region|area|feeder|(?:sub)?station|customer|household|house|"
    r"home|building|device|sensor|entity|series|unique|item|node|location|country|account|client|respondent|transformer|"
    rf"circuit|asset|statistic|balancing authority|perimetre|compteur){_ID}",
    whole=True,
)
ANY_ID = Meaning(r"name|ean|(?:.* )?id|id \w+|\w{2,4}(?<!gr)(?<!val)(?<!pa)id", whole=True)

LOAD_WORDS = (
    "loads?|demand[ae]?|consumption|consommation|consumo|(?:strom)?verbrauch|(?:netz)?last|carga|carico|charge|verbruik|"
    "belasting|usage|forbruk|forbrug|forbrukning|kulutus|zapotrzebowanie|fabbisogno|需要|実績|负荷|負荷|нагрузка|"
    "потребление|부하"
)
_ACTUAL = "actuals?|measured|metered|observed|real|reale|realis[ei]\\w*|ist|実績"
_UNIT = "[kmg]? wh?"
_PLAIN = f"total|totale|system|electric(?:ity|al)?|power|energy|grid|value|{_ACTUAL}|{_UNIT}"
PLAIN_LOAD = Meaning(f"(?:(?:{_PLAIN}) )*(?:{LOAD_WORDS})(?: (?:{_PLAIN}))*", whole=True)
PLAIN_QUANTITY = Meaning(f"(?:(?:{_PLAIN}|active|global|y) )+", whole=True)
ACTUAL = Meaning(_ACTUAL)
LOAD_WORD = Meaning(LOAD_WORDS)
LOAD = Meaning(f"{LOAD_WORDS}|{_UNIT}")
FORECAST = Meaning(
    r"\w*(?:forecast|progno[sz]|prevision|previst|predict|programad|schedul|ennuste)\w*|fcst|fc|mtlf|expected|planned|"
    r"day ahead|week ahead|da|[pq]\d\d|\w*(?:予測|予想|预测|прогноз)\w*"
)
NOT_LOAD = Meaning(
    r"price\w*|preis\w*|prix|precio|prezzo|rrp|lmp|costs?|tariff?|eur|usd|gbp|aud|voltage|volts?|frequency|hz|reactive|"
    r"[km]?varh?|factor|quality|status|flag|type|version|capacity|post code|zip|latitude|longitude|lat|lon|dew\w*|"
    r"pressure|precip\w*|rain\w*|cloud\w*|co2|percent\w*|duration|resolution|weekday|holiday|temp|temperatur\w*|humidity"
)
CALENDAR = Meaning(r"|index|unnamed \d+|row|no|week(?: ?day)?|day of (?:week|year)|dow|(?:is )?holiday", whole=True)

_AIR = "(?:(?:air|outdoor|outside|ambient|mean|avg|average|aussen|luft|relative|rel|global) )*"
_DETAIL = r"(?: (?:\d+ m|deg(?:rees?)?|[cfk]|celsius|fahrenheit|kelvin|exterieure|pct|percent|m s|ms|km h|kph|mph|"
_DETAIL += r"knots|kts?|w m2))*"
WEATHER = {
    name: Meaning(f"{_AIR}(?:{pattern}){_DETAIL}", whole=True)
    for name, pattern in {
        "temperature": "temp|temperatu+r[ea]?|t2m|dry bulb(?: temp(?:erature)?)?|気温|温度|температура|기온",
        "humidity": "humidity|humidite|humedad|feuchte|feuchtigkeit|rh",
        "wind_speed": "wind speed|windgeschwindigkeit",
        "wind_direction": "wind dir(?:ection)?|windrichtung",
        "irradiance": "(?:solar |horizontal )?(?:irradiance|radiation)|ghi|globalstrahlung",
    }.items()
}
ANY_TEMPERATURE = Meaning(r"temp|temperatur\w*")
TEMPERATURE_UNITS = {
    "C": Meaning("(?:deg|temp)? c|celsius"),
    "F": Meaning("(?:deg|temp)? f|fahrenheit"),
    "K": Meaning("k|kelvin"),
}
TOTAL = Meaning(
    r"^(?:(?:sub|grand )?totale?s?|sum|summe|gesamt\w*|somme|totaal|average|avg|mean|"
    "min(?:imum)?|max(?:imum)?|peak|count|合計)"
)

NATIVE_WORDS = re.compile("実績|需要|日時|日付|気温|负荷|时间|日期|负载|нагрузка|дата|время|날짜|일시")
"""Words whose appearance shows that a legacy code page was guessed right."""


def is_id(name: str) -> bool:
    return METER(name) or PLACE(name) or ANY_ID(name)


def says_end(name: str) -> bool:
    """Whether a heading says that its stamps mark the ends of intervals."""
    return END(name) and not START(name)
