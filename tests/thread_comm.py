"""Ranks as threads of one process."""

from threading import Lock

from pypsa_ocd.runtime.comm import Comm


class ThreadComm(Comm):
    lock = Lock()

    def __init__(self, rank, size, boxes):
        self.rank, self.size, self.boxes = rank, size, boxes

    def box(self, *key):
        with self.lock:
            return self.boxes[key]

    def send(self, to, tag, payload):
        self.box(self.rank, to, tag).put(payload)

    def receive(self, sender, tag):
        return self.box(sender, self.rank, tag).get(timeout=60)
