"""The commands that show a source: `demo`, `preview` and `serve`."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import FrameBar, say, show_messages
from fishstream.cli.shell import command_line
from fishstream.errors import FishstreamError

DEFAULT_PORT = 8360
DEMO_VIEW = {"size": "1280x720", "fov": "110"}
DEMO_OUTPUT = Path("fishstream-demo.mp4")
RECORDING_FLAGS = {"roll_over": flags.ENCODING["roll_over"]}


@flags.with_flags(flags.VIEW, flags.MOTION)
def demo(
    options: flags.Options,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write this file instead of opening a window."
        ),
    ] = None,
    shake: Annotated[
        bool, typer.Option("--shake", help="Film the room with a shaking camera.")
    ] = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Dewarp a generated room. It needs no camera and no download.

    Examples:
      fishstream demo
      fishstream demo --shake --stabilize -o steady.mp4
    """
    from fishstream.config import ConvertConfig
    from fishstream.demo import DemoSource
    from fishstream.jobs.convert import convert_source, plan_job
    from fishstream.system.outputs import unused_name
    from fishstream.viewer.window.highgui import display_problem
    from fishstream.viewer.window.preview import Preview

    show_messages(quiet)
    view = options if "to" in options else DEMO_VIEW | options
    config = ConvertConfig.from_options({**view, "fit": False, "overwrite": overwrite})
    if output is None:
        problem = display_problem()
        if problem is None:
            source = DemoSource(shake=shake)
            Preview(source, plan_job(source, config).settings, None).run()
            return
        output = DEMO_OUTPUT if overwrite else unused_name(DEMO_OUTPUT)
        say(f"{problem}, so the demo is written to a file")
    with FrameBar(output.name) as progress:
        convert_source(DemoSource(shake=shake), output, config, progress, progress.measuring)
    print(output)


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.MOTION, flags.INPUT, RECORDING_FLAGS)
def preview(
    options: flags.Options,
    source: flags.SourceName = "0",
    save_profile: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The file in which the Enter key saves the profile."),
    ] = None,
) -> None:
    """Show a source in a window, and tune it by keyboard. Press H there to list the keys.

    Examples:
      fishstream preview
      fishstream preview 0 --save-profile mine.toml
      fishstream preview clip.mp4
    """
    from fishstream.viewer.window.highgui import display_problem

    # The display is tried in another process, while this one loads the rest and opens the source.
    display = ThreadPoolExecutor(1).submit(display_problem)

    from fishstream.config import ConvertConfig
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.media.urls import display_name
    from fishstream.render.warper import warm_up
    from fishstream.system.outputs import check_output
    from fishstream.viewer.viewport import starts_in_look_around
    from fishstream.viewer.window.convert_options import equivalent_options
    from fishstream.viewer.window.preview import Preview
    from fishstream.viewer.window.saving import SourceReference

    config = ConvertConfig.from_options(options)
    options.pop("roll_over", None)
    with open_source(source, config.input_options) as opened:
        output = "out.png" if opened.info.is_single_frame else "out.mp4"
        convert = ["fishstream", "convert", display_name(source), "-o", output]
        if problem := display.result():
            instead = command_line([*convert, *flags.as_arguments(options)])
            raise FishstreamError(f"{problem}; use fishstream serve, or write a file: {instead}")
        if save_profile:
            check_output(save_profile, overwrite=True, inputs=opened.info.files)
        # On the first run this compiles, on another core, while the lens is fitted.
        ThreadPoolExecutor(1).submit(warm_up, opened.info.format, config.sampler)
        plan = make_plan(opened, config, {"mount": "auto"})
        settings = replace(plan.settings, sampler=config.sampler)
        if plan.origins.mount == "estimate":  # convert would not look for it
            options["mount"] = settings.camera.mount
        preview = Preview(
            opened,
            settings,
            save_profile,
            config.encoding.roll_over,
            starts_in_look_around(settings, config),
            SourceReference(source, config.input_options),
        )
        preview.run()
        controls, saved = preview.session.controls, preview.saver.saved_profile
        same = equivalent_options(opened, options, config, controls, saved)
    print(
        command_line([*convert, *flags.as_arguments(same | preview.exporter.clip.convert_options)])
    )


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.MOTION, flags.INPUT)
def serve(
    options: flags.Options,
    source: flags.SourceName,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="The address to listen on. The default is 127.0.0.1, which only this machine"
            " can reach. Any other needs --token.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            max=65535,
            help=f"The port, or 0 for any free one. The default is {DEFAULT_PORT}.",
        ),
    ] = DEFAULT_PORT,
    token: Annotated[
        str | None,
        typer.Option(
            metavar="SECRET",
            envvar="FISHSTREAM_TOKEN",
            help="A secret that lets a viewer watch and steer. FISHSTREAM_TOKEN also sets it.",
        ),
    ] = None,
    watch_token: Annotated[
        str | None,
        typer.Option(
            metavar="SECRET",
            envvar="FISHSTREAM_WATCH_TOKEN",
            help="A secret that lets a viewer only watch. FISHSTREAM_WATCH_TOKEN also sets it.",
        ),
    ] = None,
    quiet: flags.Quiet = False,
) -> None:
    """Serve views of a source over HTTP, with a web page that steers them.

    Examples:
      fishstream serve 0
      fishstream serve clip.mp4 --host 0.0.0.0 --token SECRET
    """
    if find_spec("aiohttp") is None:
        raise FishstreamError("serve needs aiohttp: install the extra fishstream[serve]")
    from fishstream.config import ConvertConfig
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.viewer.viewport import starts_in_look_around
    from fishstream.viewer.web.access import AccessTokens, ListenAddress
    from fishstream.viewer.web.server import serve

    show_messages(quiet)
    config = ConvertConfig.from_options(options)
    address = ListenAddress(host, port, AccessTokens(token, watch_token))
    with address.listen() as listener, open_source(source, config.input_options) as opened:
        settings = replace(make_plan(opened, config).settings, sampler=config.sampler)
        is_looking = starts_in_look_around(settings, config)
        announce = partial(print, address.url(listener), flush=True)
        serve(opened, settings, listener, address.tokens, is_looking, announce)
