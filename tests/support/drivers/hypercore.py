from replicad.protocol.hypercore import sleep
from support.drivers import Driver


class HypercoreDriver(Driver):
    name = "hypercore"

    def parsers(self):
        return {
            "header": (sleep.BITFIELD.read_header, [sleep.BITFIELD.header(), sleep.TREE.header()]),
        }


DRIVER = HypercoreDriver()
