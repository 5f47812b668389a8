import json
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import printable, show_messages


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.CAPTURE)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A file, a camera or a stream.")],
    as_json: flags.Json = False,
) -> None:
    """Show what a source is, where each value came from, and what convert would do."""
    from fishstream.config import ConvertConfig
    from fishstream.jobs.describe import as_lines, describe
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.system.messages import collecting

    show_messages(quiet=True)
    request = ConvertConfig.from_options(options)
    with collecting([]) as warnings, open_source(source, request.input_options) as opened:
        data = describe(opened.info, make_plan(opened, request)) | {"warnings": warnings}
    print(json.dumps(data, indent=2) if as_json else "\n".join(map(printable, as_lines(data))))
