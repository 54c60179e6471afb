"""The program's entry point."""

import gc


def launch() -> None:
    # Imports make no garbage, so looking for it in their objects would only slow each command.
    gc.disable()
    from .main import main

    gc.freeze()
    gc.enable()
    main()


if __name__ == "__main__":
    launch()
