from replicad.protocol.pigeon import message, names, pgn
from support.drivers import Driver
from support.pigeon_messages import chain, file_of


def _parse_file(data):
    return [message.parse(text) for _, text in pgn.loose_records([data])]


def _parse_whole(data):
    return message.content_of(message.parse(data))


class PigeonDriver(Driver):
    name = "pigeon"

    def parsers(self):
        dialects = [chain(5), chain(2, has_lipmaa=False), chain(5, sigils=True)]
        user = names.user_name(dialects[0][0].author).encode()
        return {
            "message": (_parse_whole, [each.text for run in dialects for each in run]),
            "file": (
                _parse_file,
                [*map(file_of, dialects), file_of(chain(2)).decode().encode("utf-16")],
            ),
            "user": (lambda data: names.parse_user(data.decode(errors="replace")), [user]),
        }


DRIVER = PigeonDriver()
