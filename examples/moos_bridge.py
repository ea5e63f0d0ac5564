"""A MOOS client that passes a CTD's salinity on to the daemon."""

import argparse
import logging
import signal
import threading

import pymoos
from forwarder import Forwarder

COORDINATES = {"NAV_LAT": "lat", "NAV_LONG": "lon", "NAV_DEPTH": "depth"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--host", default="localhost", help="the MOOSDB's host")
parser.add_argument("--port", type=int, default=9000, help="the MOOSDB's port")
parser.add_argument("--salinity", default="CTD_SALINITY", help="the MOOS variable to read")
parser.add_argument("--requests", default="tcp://127.0.0.1:5555", help="the daemon's endpoint")
options = parser.parse_args()
logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")


def on_connect():
    """This runs at every connection, since a restarted MOOSDB has forgotten its clients."""
    return all(comms.register(name, 0) for name in [*COORDINATES, options.salinity])


def on_message(message):
    if not message.is_double():
        forwarder.skipped.add("not_a_number", f"{message.key()} is not a double")
    elif message.key() in COORDINATES:
        forwarder.locate(message.time(), **{COORDINATES[message.key()]: message.double()})
    else:
        forwarder.sample(message.time(), message.double())


stop = threading.Event()
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: stop.set())

forwarder = Forwarder(options.requests, "salinity")
comms = pymoos.comms()
comms.set_on_connect_callback(on_connect)
comms.run(options.host, options.port, "auvspde_bridge")
try:
    # Mail is fetched here because an error in a pymoos callback would abort the process.
    while not stop.is_set():
        stop.wait(0.05)
        for message in sorted(comms.fetch(), key=lambda message: message.time()):
            on_message(message)
        forwarder.check()
finally:
    forwarder.close()
    comms.close(True)
