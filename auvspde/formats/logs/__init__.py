"""Vehicle logs as users have them, as one stream of readings."""

from auvspde.formats.logs.reading import Log, LogOptions, Reading
from auvspde.formats.logs.recognise import open_log, summarize

__all__ = ["Log", "LogOptions", "Reading", "open_log", "summarize"]
