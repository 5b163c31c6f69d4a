"""Stub."""

from contextlib import nullcontext


class Recorder:
    writes = False

    def piece(self, *_):
        return nullcontext()

    def placing(self, w):
        return w

    def attempt(self, w):
        return w
