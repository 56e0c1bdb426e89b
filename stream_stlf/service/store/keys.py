"""Names in Redis. Keys that one script touches share a hash tag, and so a slot of a cluster."""

from urllib.parse import quote

ORDERS = ("ranking", "risks", "week_risks", "beyond", "crossing", "silent", "doubt", "portfolios")
"""Sorted sets of meters. The one that most needs attention has the highest rank."""


class Keys:
    """All groups of a namespace share the published keys, and these, which index them:

    `ranking` is a sorted set of the meters by the blend's WAPE a day ahead in %, or -1, and `risks` one of those that
    have a limit; `Publication.row` gives the other `ORDERS`.
    Hashes have the scope that published each meter (`sources`), and its row in the list (`summaries`).
    `workers` is a hash of the living ones, and `topics` a set of those that they write to.

    Under `of_partition` are `head` (a hash of `offset`, `topic_id`, `epoch`, `owner`, `write` and `mark:<meter>`),
    `meters`, `snapshot:<meter>`, `journal:<meter>`, `leaving`, `trails` and `sites`. Under `of_scope` is the directory
    of each meter's partition: `homes`, `about`, `wanted`, `seen`, `arrivals:<partition>` and `trails:<partition>`.
    """

    def __init__(self, namespace: str) -> None:
        self._namespace, self.updates = namespace, f"{namespace}:updates"
        self.orders = {name: f"{namespace}:{{fleet}}:{name}" for name in ORDERS}
        self.ranking, self.risks = self.orders["ranking"], self.orders["risks"]
        self.sources, self.summaries, self.workers, self.topics = (
            f"{namespace}:{{fleet}}:{name}" for name in ("sources", "summaries", "workers", "topics")
        )

    def forecast(self, meter: str) -> str:
        return f"{self._namespace}:forecast:{meter}"

    def errors(self, meter: str) -> str:
        return f"{self._namespace}:errors:{meter}"

    def schedule(self, meter: str) -> str:
        return f"{self._namespace}:schedule:{meter}"

    def of_scope(self, scope: str) -> str:
        return f"{self._namespace}:state:{{{scope}}}:"

    def of_partition(self, scope: str, partition: int) -> str:
        return f"{self._namespace}:state:{{{scope}:{partition}}}:"


def scope_of(group: str, topic: str) -> str:
    """What sets one group's state apart from another's.

    >>> scope_of("a:{b}", "stlf.readings")
    'a%3A%7Bb%7D:stlf.readings'
    """
    return f"{quote(group, safe='')}:{topic}"
