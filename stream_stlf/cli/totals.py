"""`stlf totals`."""

from stream_stlf.cli.app import command
from stream_stlf.exceptions import SettingsError
from stream_stlf.service import shell
from stream_stlf.settings.config import Config
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import HttpSettings, StreamSettings


@command("totals")
def totals(
    kafka: KafkaSettings, http: HttpSettings, settings: StreamSettings, fleet: FleetSettings, resolved: Config
) -> None:
    """Write the readings of the portfolios in --meter-list to the topic. Run one, with the workers' settings."""
    if not resolved.values.get("meter_list"):
        raise SettingsError("give --meter-list, with a column portfolio")
    with shell.shell(http.http, settings.log_level) as server:
        from stream_stlf.service.edits import Edits
        from stream_stlf.sources.totals.loop import TotalsLoop

        loop = TotalsLoop(kafka, settings, edits := Edits(fleet, resolved))
        shell.report_on(server, loop.collect, loop.probes)
        edits.start(loop.stopping)
        shell.run(loop)
