from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import show_messages
from fishstream.errors import FishstreamError

DEFAULT_PORT = 8360


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.MOTION, flags.CAPTURE)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(help="A camera, a stream, a video or a still.")],
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. Past loopback, give --token.")
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="0 takes any free port.")
    ] = DEFAULT_PORT,
    token: Annotated[
        str | None,
        typer.Option(
            metavar="SECRET", envvar="FISHSTREAM_TOKEN", help="Lets its holder watch and steer."
        ),
    ] = None,
    watch_token: Annotated[
        str | None,
        typer.Option(
            metavar="SECRET", envvar="FISHSTREAM_WATCH_TOKEN", help="Lets its holder only watch."
        ),
    ] = None,
    quiet: flags.Quiet = False,
) -> None:
    """Serve views of a source over HTTP, with a page to steer them."""
    if find_spec("aiohttp") is None:
        raise FishstreamError("serve needs aiohttp: install the extra fishstream[serve]")
    from fishstream.config import ConvertConfig
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.viewer.viewport import opens_looking_around
    from fishstream.viewer.web.address import Address, Tokens
    from fishstream.viewer.web.server import serve

    show_messages(quiet)
    request = ConvertConfig.from_options(options)
    address = Address(host, port, Tokens(token, watch_token))
    with address.listen() as listener, open_source(source, request.input_options) as opened:
        settings = replace(make_plan(opened, request).settings, sampler=request.sampler)
        is_looking = opens_looking_around(settings, request)
        announce = partial(print, address.url(listener), flush=True)
        serve(opened, settings, listener, address.tokens, is_looking, announce)
