"""Names in Redis. Keys that one script touches share a hash tag, and so a slot of a cluster.

All groups share the published keys, and four that index them: `RANKING`, a sorted set of the meters by the blend's
WAPE a day ahead in %, or -1; `RISKS`, a sorted set of those that have a limit; `SOURCES`, a hash of the scope that
published each meter; and `SUMMARIES`, a hash of each meter's row in the list of meters.

Under `of_partition` are `head` (a hash of `offset`, `topic_id`, `epoch`, `owner`, `write` and `mark:<meter>`),
`meters`, `snapshot:<meter>`, `journal:<meter>`, `leaving`, `trails` and `sites`. Under `of_scope` is the directory of
each meter's partition: `homes`, `about`, `wanted`, `seen`, `arrivals:<partition>` and `trails:<partition>`.
"""

from urllib.parse import quote

UPDATES = "stlf:updates"
RANKING = "stlf:{fleet}:ranking"
RISKS = "stlf:{fleet}:risks"
SOURCES = "stlf:{fleet}:sources"
SUMMARIES = "stlf:{fleet}:summaries"


def forecast(meter: str) -> str:
    return f"stlf:forecast:{meter}"


def errors(meter: str) -> str:
    return f"stlf:errors:{meter}"


def schedule(meter: str) -> str:
    return f"stlf:schedule:{meter}"


def scope(group: str, topic: str) -> str:
    """What sets one group's state apart from another's.

    >>> scope("a:{b}", "stlf.readings")
    'a%3A%7Bb%7D:stlf.readings'
    """
    return f"{quote(group, safe='')}:{topic}"


def of_scope(scope: str) -> str:
    return f"stlf:state:{{{scope}}}:"


def of_partition(scope: str, partition: int) -> str:
    return f"stlf:state:{{{scope}:{partition}}}:"
