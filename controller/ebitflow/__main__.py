import sys

from ebitflow_api.service import signals

_SERVICES = ("agent", "broker", "controller", "keys", "testbed")


def main() -> None:
    # Before the imports, which take long enough for a signal to arrive.
    if next((word for word in sys.argv[1:] if not word.startswith("-")), "") in _SERVICES:
        signals.guard_start()
    from ebitflow import cli

    cli.main()


if __name__ == "__main__":
    main()
