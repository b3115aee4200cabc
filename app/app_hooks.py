"""Makes `panel serve app` listen on localhost unless --address is given. By itself it listens on every interface.

Panel runs this file before it makes the server, and offers no setting for it but the command line.
"""

from argparse import Namespace
from typing import Any

from panel.command.serve import Serve

from kbr_grid.dashboard.launch import origins, prepare_server

_customize = Serve.customize_kwargs


def _on_localhost(self: Serve, args: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    if not args.address and not args.unix_socket:
        allowed = {"allow_websocket_origin": origins("localhost", args.port)} if args.port else {}
        options = {"address": "localhost", **allowed, **options}
    return _customize(self, args, options)


def on_server_loaded(_: object) -> None:
    prepare_server()


Serve.customize_kwargs = _on_localhost  # type: ignore[method-assign, assignment]
