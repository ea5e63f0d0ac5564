"""Send one measurement and read the map, with nothing but pyzmq, msgpack and numpy."""

import sys
import uuid

import msgpack
import numpy as np
import zmq

socket = zmq.Context().socket(zmq.REQ)
socket.linger = 0  # or an unanswered request would hang the exit
socket.rcvtimeo = 5000
socket.req_relaxed = socket.req_correlate = 1  # or a lost reply would lock the socket
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")


def request(op, **fields):
    socket.send(msgpack.packb({"op": op, **fields}))
    reply = msgpack.unpackb(socket.recv())
    if not reply["ok"]:
        raise RuntimeError(reply["error"]["message"])
    return reply


def array(packed):
    return np.frombuffer(packed["data"], packed["dtype"]).reshape(packed["shape"])


sample = {"id": uuid.uuid4().hex, "cell": [5, 4], "step": request("status")["step"], "value": 25.0}
print(request("observe", measurements=[sample])["results"][0]["status"])

variance = array(request("field")["variance"])
iy, ix = np.unravel_index(np.nanargmax(variance), variance.shape)
print(f"least known: cell [{ix}, {iy}], sd {np.sqrt(variance[iy, ix]):.2f}")
