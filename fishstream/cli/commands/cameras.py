from fishstream.cli.console import say


def command() -> None:
    """List the attached cameras, with their formats, sizes and rates."""
    from fishstream.media.read.webcam.listing import camera_lines

    lines = camera_lines()
    for line in lines:
        print(line)
    if not lines:
        say("no camera is attached")
